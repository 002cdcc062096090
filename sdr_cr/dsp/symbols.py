"""Comparing a beam's output with the symbols that were sent: the pilot, or the built-in payload."""

import math

import numpy as np
from numpy.typing import NDArray

from sdr_cr.arrays import Complex, Complex64
from sdr_cr.dsp.builtin_payload import BUILTIN_PAYLOAD_SAMPLES, builtin_quadrants
from sdr_cr.dsp.scalars import phasor, scaled, squared
from sdr_cr.dsp.weights import overlap
from sdr_cr.jit import brief_kernel

# A burst may start anywhere in the payload, so its place is looked up by runs of this many symbols.
# There are four times as many runs as places, and one run in 40 is whole at an SINR of 0 dB.
_RUN_SYMBOLS = 9
_RUNS = 4**_RUN_SYMBOLS
_LAST_SYMBOL = BUILTIN_PAYLOAD_SAMPLES - 1  # as a mask
_WRONG_DEVIATIONS = 6.5  # under half of the bits wrong: chance does that once in 1e10 tries
# A guess is dropped if this many bits of its first symbols are wrong. Chance gives 32, and 0 dB 10.
_GLANCE_SYMBOLS, _GLANCE_WRONG = 32, 23
_PRESENT = 12.0  # noise alone puts this many samples' energy along the payload once in e^12


def payload_places() -> NDArray[np.uint16]:
    """Return a place in the built-in payload for each run of quadrants; 0 if it has none."""
    quadrants = builtin_quadrants().astype(np.intp)
    runs = sum(np.roll(quadrants, -k) << 2 * (_RUN_SYMBOLS - 1 - k) for k in range(_RUN_SYMBOLS))
    places = np.zeros(_RUNS, np.uint16)
    places[runs] = np.arange(BUILTIN_PAYLOAD_SAMPLES)
    return places


@brief_kernel
def combine(
    samples: Complex64, dc: Complex, weights: Complex, channel: Complex, out: Complex64
) -> None:
    """Beamform ``(n, M)`` samples into ``(n,)`` `out`, with a gain of 1 towards `channel`."""
    gain, offset = overlap(weights, channel), overlap(weights, dc)
    scale = scaled(gain.conjugate(), 1 / (squared(gain) + 1e-300))
    for t in range(len(out)):
        total = -offset
        for i in range(len(weights)):
            total += weights[i].conjugate() * samples[t, i]
        out[t] = total * scale


@brief_kernel
def fit_pilot(
    heard: Complex64, pilot: Complex64, cycles: float
) -> tuple[float, complex, float, float]:
    """Fit a beamformed pilot, once an offset of `cycles` a sample is taken out from its start on.

    Return its SINR, its gain, the fraction of a sample by which it is late, and a better offset.
    """
    length = len(pilot)
    step, turn = phasor(-cycles), 1 + 0j
    on_time = slope = shared = twist = 0j
    energy = pilot_energy = slope_energy = moment = spread = 0.0
    for t in range(length):
        value, sent, time = heard[t] * turn, pilot[t] + 0j, t - (length - 1) / 2
        turn *= step
        change = 0j  # how the pilot changes with its delay
        if 0 < t < length - 1:
            change = pilot[t - 1] - pilot[t + 1] + 0j
        along, power = value * sent.conjugate(), squared(sent)
        on_time, twist = on_time + along, twist + scaled(along, time)
        slope += value * change.conjugate()
        shared += sent * change.conjugate()
        energy += squared(value)
        slope_energy += squared(change)
        pilot_energy, moment = pilot_energy + power, moment + time * power
        spread += time * time * power
    gain = scaled(on_time, 1 / pilot_energy)
    strength = squared(gain) + 1e-300
    signal = strength * pilot_energy
    sinr = signal / max(energy - signal, 1e-10 * signal) * (length - 1) / length
    # A delay d leaves sinc(1 - d) - sinc(1 + d) beside sinc(d): in proportion, 2 d / (1 - d^2).
    ratio = 2 * ((slope - gain * shared) * gain.conjugate()).real / strength
    ratio /= slope_energy + 1e-300
    radians = (twist * gain.conjugate()).imag / strength
    radians /= spread - moment * moment / pilot_energy
    fraction = ratio / (1 + math.sqrt(1 + ratio * ratio))
    return sinr, gain, fraction, cycles + radians / (2 * math.pi)


@brief_kernel
def compare_payload(
    stretches: Complex64,
    stride: int,
    cycles: float,
    phase: float,
    quadrants: NDArray[np.uint8],
    places: NDArray[np.uint16],
) -> tuple[float, int, int]:
    """Return the SINR, the bits compared and those in error; no bits if this is another payload.

    `stretches` is ``(S, n)``, and is overwritten. They start `stride` samples apart, the first
    at the carrier's `phase`. Each stretch gets its own gain and phase, as a modem would
    track them. One that the burst did not reach is left out.
    """
    count, length = stretches.shape
    step = phasor(-cycles)
    for s in range(count):
        turn = phasor(-phase / (2 * math.pi))
        for t in range(length):
            stretches[s, t] *= turn
            turn *= step
    first, run, place = stretches[0], 0, -1
    most_wrong = length - _WRONG_DEVIATIONS * math.sqrt(length / 2)
    for t in range(length):
        below, left = int(first[t].imag < 0), int(first[t].real < 0)
        run = (4 * run + 2 * below + (below ^ left)) & (_RUNS - 1)
        if t < _RUN_SYMBOLS - 1 or places[run] == 0:
            continue
        guess, wrong = int(places[run]) + _RUN_SYMBOLS - 1 - t, 0
        for k in range(length):
            sent = quadrants[(guess + k) & _LAST_SYMBOL]
            wrong += int(first[k].imag < 0) ^ (sent >> 1)
            wrong += int(first[k].real < 0) ^ (sent >> 1) ^ (sent & 1)
            if k == _GLANCE_SYMBOLS - 1 and wrong >= _GLANCE_WRONG:
                wrong = length
                break
        if wrong + _RUN_SYMBOLS < most_wrong:  # the run itself is no evidence
            place = guess & _LAST_SYMBOL
            break
    if place < 0:
        return 0.0, 0, 0
    signal = noise = first_energy = 0.0
    bits = errors = 0
    for s in range(count):
        along, energy = 0j, 0.0
        for t in range(length):
            sent = quadrants[(place + s * stride + t) & _LAST_SYMBOL]
            value = stretches[s, t] + 0j
            along += value * complex(1 - 2 * ((sent >> 1) ^ (sent & 1)), 2 * (sent >> 1) - 1)
            energy += squared(value)
        explained = squared(along) / (2 * length)
        if s == 0:
            first_energy = energy
        elif explained * length <= _PRESENT * energy and energy < 2 * first_energy:
            continue  # a louder stretch with no payload to be seen is one that was drowned
        signal, noise, bits = signal + explained, noise + energy - explained, bits + 2 * length
        for t in range(length):
            sent = quadrants[(place + s * stride + t) & _LAST_SYMBOL]
            value = stretches[s, t] * along.conjugate()
            errors += int(value.imag < 0) ^ (sent >> 1)
            errors += int(value.real < 0) ^ (sent >> 1) ^ (sent & 1)
    return signal / max(noise, 1e-10 * signal + 1e-300) * (length - 1) / length, bits, errors
