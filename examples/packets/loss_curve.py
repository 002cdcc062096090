"""What the loop costs a modem: packet loss after our beam, beside liquid-dsp's own.

    python examples/packets/loss_curve.py
    python examples/packets/loss_curve.py --primary loss.csv

The SNR is the ideal combined one: the allowed power over the noise, summed over four antennas.
With --primary it measures the primary's loss under our packets instead, for `primary.loss_curve`.
"""

import argparse

import numpy as np
from links import Modem, Secondary
from loop import SETTINGS, Loop, gaussian, write_loss_curve

import sdr_cr

SNRS_DB = np.arange(0.0, 6.1, 0.5)
# From where the primary loses all to where it loses none, and close together where the curve bends.
SINRS_DB = np.append(np.arange(0.0, 4.0), np.arange(4.0, 7.6, 0.25))
SAMPLE_FRAMES = 8  # of our bursts, which hold about 100 packets to cut the interference from
PACKETS_A_BURST = 13
# A primary's receiver that hardly hears the secondary, so that every frame gets the peak power.
FULL_POWER = {"primary.inr_db": -40}


def alone(snr_db, frames):
    """Return liquid-dsp's own packet loss in white noise, with nothing of ours in the way."""
    rng = np.random.default_rng(0)
    modem, whole = Modem(rng), 0
    for _ in range(frames):
        burst = modem.send(PACKETS_A_BURST)
        whole += modem.receive(burst + 10 ** (-snr_db / 20) * gaussian(rng, len(burst)))
    return 1 - whole / (frames * PACKETS_A_BURST)


def our_bursts():
    """Return bursts end to end as the transmitter sends them, with 1.0 as the allowed power."""
    loop = Loop(sdr_cr.load_settings(None, SETTINGS | FULL_POWER))
    secondary, bursts = Secondary(loop), []
    for _ in range(SAMPLE_FRAMES + 1):
        secondary.before_frame()
        frame = loop.frame()
        secondary.after_frame(frame.data)
        bursts.append(np.trim_zeros(frame.on_air))
    return np.concatenate(bursts)


def primary_curve(frames, cable=False, sinrs_db=SINRS_DB):
    """Yield each SINR, with the primary's packet loss when all its interference is our bursts.

    They fill only half the sampled band, so they do more harm than white noise of the same power.
    On the cable the two carriers stay in phase, which is a little kinder.
    """
    rng, ours, count = np.random.default_rng(0), our_bursts(), frames * PACKETS_A_BURST
    modem = Modem(rng)
    for sinr_db in sinrs_db:
        whole = 0
        for start in rng.integers(len(ours) - modem.packet_samples, size=count):
            turn = 1 if cable else np.exp(2j * np.pi * rng.random())
            gain = np.complex64(10 ** (-sinr_db / 20) * turn)
            whole += modem.receive(modem.send() + gain * ours[start : start + modem.packet_samples])
        yield sinr_db, 1 - whole / count


def through_the_loop(snr_db, frames, primary_db=None):
    """Return the packet loss. A primary is always on, at `primary_db` over each antenna's noise."""
    levels = {} if primary_db is None else {"secondary.inr_db": primary_db}
    loop = Loop(sdr_cr.load_settings(None, SETTINGS | FULL_POWER | levels))
    secondary, rng = Secondary(loop), np.random.default_rng(1)
    other = Modem(rng)
    for _ in range(frames + 1):  # the first frame tells the feeder how much fits
        direction = gaussian(rng, loop.settings.source.channels)
        h_ss = 10 ** (snr_db / 20) * direction / np.linalg.norm(direction)
        primary = None
        if primary_db is not None:
            count = loop.frame_samples // other.packet_samples + 1
            primary = other.send(count)[: loop.frame_samples]
        secondary.before_frame()
        secondary.after_frame(loop.frame(primary, h_ss).data)
    return 1 - secondary.delivered / secondary.sent


def snr_at(loss, snrs_db, losses):
    """Return the SNR at which a falling curve crosses `loss`."""
    falling = np.minimum.accumulate(losses)
    return float(np.interp(-loss, -falling, snrs_db, left=np.nan, right=np.nan))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--frames", type=int, default=100, help="at each SNR")
    parser.add_argument("--primary", metavar="CSV", help="write the primary's loss curve here")
    parser.add_argument("--cable", action="store_true", help="that curve is for the cable")
    arguments = parser.parse_args()
    frames = max(arguments.frames, 1)
    if arguments.primary:
        try:
            write_loss_curve(arguments.primary, primary_curve(frames, arguments.cable))
        except OSError as error:
            parser.error(str(error))
        return
    curves = []
    print("SNR, dB  liquid-dsp alone  through the loop")
    for snr_db in SNRS_DB:
        curves.append((alone(snr_db, frames), through_the_loop(snr_db, frames)))
        print(f"{snr_db:7.1f}{curves[-1][0]:18.1%}{curves[-1][1]:18.1%}", flush=True)
    for loss in (0.5, 0.1, 0.02):
        own_db, our_db = (snr_at(loss, SNRS_DB, curve) for curve in np.transpose(curves))
        print(f"A loss of {loss:.0%} takes {own_db:.2f} dB alone, and {our_db:.2f} dB in the loop.")
    for snr_db in (6, 10, 16):
        loss = through_the_loop(snr_db, frames, primary_db=20)
        print(f"Under a primary 20 dB over the noise, {loss:.1%} are lost at {snr_db} dB.")


if __name__ == "__main__":
    main()
