"""Comparing a beam's output with the symbols that were sent: the pilot, or the built-in payload."""

import math

import numpy as np
from numpy.typing import NDArray

from sdr_cr.arrays import Complex, Complex64
from sdr_cr.dsp.builtin_payload import BUILTIN_PAYLOAD_SAMPLES, builtin_quadrants
from sdr_cr.dsp.scalars import phasor, scaled, squared
from sdr_cr.dsp.weights import overlap
from sdr_cr.jit import brief_kernel, summing_kernel
from sdr_cr.jit.stack import on_stack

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


@summing_kernel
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


@summing_kernel
def compare_payload(
    stretches: Complex64,
    stride: int,
    cycles: float,
    phase: float,
    quadrants: NDArray[np.uint8],
    places: NDArray[np.uint16],
) -> tuple[float, int, int]:
    """Return the SINR, the bits compared and those in error; no bits if this is another payload.

    `stretches` is ``(S, n)``, and is overwritten. They start `stride` samples apart, the first at
    the carrier's `phase`. Each stretch gets its own gain and phase, as a modem would track them.
    One that the burst did not reach is left out. `quadrants` runs n symbols into its next round.
    """
    count, length = stretches.shape
    turns = on_stack(length, np.complex64)
    step, turn = phasor(-cycles), phasor(-phase / (2 * math.pi))
    for t in range(length):
        turns[t] = turn
        turn *= step
    for s in range(count):
        for t in range(length):
            stretches[s, t] *= turns[t]
    place = _find_place(stretches[0], quadrants, places)
    if place < 0:
        return 0.0, 0, 0
    signal = noise = first_energy = 0.0
    bits = errors = 0
    for s in range(count):
        heard, sent = stretches[s], quadrants[(place + s * stride) & _LAST_SYMBOL :]
        real = imaginary = energy = 0.0
        for t in range(length):
            i, q = 1.0 - 2 * _left(sent[t]), 1.0 - 2 * _below(sent[t])
            x, y = np.float64(heard[t].real), np.float64(heard[t].imag)
            real, imaginary = real + x * i + y * q, imaginary + y * i - x * q
            energy += x * x + y * y
        explained = (real * real + imaginary * imaginary) / (2 * length)
        if s == 0:
            first_energy = energy
        elif explained * length <= _PRESENT * energy and energy < 2 * first_energy:
            continue  # a louder stretch with no payload to be seen is one that was drowned
        signal, noise, bits = signal + explained, noise + energy - explained, bits + 2 * length
        errors += _wrong_bits(heard, sent, length, complex(real, -imaginary))
    return signal / max(noise, 1e-10 * signal + 1e-300) * (length - 1) / length, bits, errors


@brief_kernel
def _find_place(heard: Complex64, quadrants: NDArray[np.uint8], places: NDArray[np.uint16]) -> int:
    """Return where in the payload these symbols start, or -1 if they are not in it."""
    length, run = len(heard), 0
    most_wrong = length - _WRONG_DEVIATIONS * math.sqrt(length / 2)
    for t in range(length):
        below, left = int(heard[t].imag < 0), int(heard[t].real < 0)
        run = (4 * run + 2 * below + (below ^ left)) & (_RUNS - 1)
        if t < _RUN_SYMBOLS - 1 or places[run] == 0:
            continue
        guess = (int(places[run]) + _RUN_SYMBOLS - 1 - t) & _LAST_SYMBOL
        sent = quadrants[guess:]
        if _wrong_bits(heard, sent, _GLANCE_SYMBOLS, 1 + 0j) >= _GLANCE_WRONG:
            continue
        # The run itself is no evidence.
        if _wrong_bits(heard, sent, length, 1 + 0j) + _RUN_SYMBOLS < most_wrong:
            return guess
    return -1


@brief_kernel
def _wrong_bits(heard: Complex64, sent: NDArray[np.uint8], count: int, turn: complex) -> int:
    """Return how many bits of the first `count` symbols are wrong, once times `turn`."""
    wrong = 0
    for t in range(min(count, len(heard))):
        value = heard[t] * turn
        wrong += (int(value.imag < 0) ^ _below(sent[t])) + (int(value.real < 0) ^ _left(sent[t]))
    return wrong


@brief_kernel
def _below(quadrant: int) -> int:
    return int(quadrant) >> 1


@brief_kernel
def _left(quadrant: int) -> int:
    return (int(quadrant) + 1) >> 1 & 1
