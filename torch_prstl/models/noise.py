"""Randomness as a function of (seed, episode, step, stream), so that an episode does not depend on its batch."""

import hashlib
import itertools
import math
from collections.abc import Sequence
from enum import IntEnum

import torch
from jaxtyping import Float, Int
from torch import Tensor

Keys = Int[Tensor, "#row 2"]  # one row may serve for all

WORD = 0xFFFFFFFF
# Roberts' R2 sequence: successive points fill a square evenly.
PLASTIC_NUMBER = 1.324717957244746


class Stream(IntEnum):
    """The numbers are part of what a seed means: add streams, never renumber them."""

    HIDDEN_START = 0
    HIDDEN_MOTION = 1
    CAMERA = 2
    GUST = 3
    PARTICLE_START = 4
    PARTICLE_MOTION = 5
    RESAMPLING = 6
    JITTER = 7
    RECOVERY = 8
    FORECAST = 9
    CONTROL = 10
    REPORTED_PLACE = 11
    LOCATING = 12
    PAIRING = 13
    AGENT = 14
    PROPOSAL = 15


def episode_keys(seeds: Sequence[int], numbers: Sequence[int], device: torch.device) -> Keys:
    """64 bits for each (seed, episode number)."""
    pairs = zip(seeds, numbers, strict=True)
    digests = [hashlib.blake2s(f"{seed} {number}".encode(), digest_size=8).digest() for seed, number in pairs]
    words = [[int.from_bytes(digest[at : at + 4], "little") for at in (0, 4)] for digest in digests]
    return torch.tensor(words, dtype=torch.int64, device=device)


def _mix(x: Tensor) -> Tensor:
    """Wellons' 32-bit hash. Its multipliers are below 2^31, so int64 never overflows."""
    x = ((x ^ (x >> 16)) * 0x21F0AAAD) & WORD
    x = ((x ^ (x >> 15)) * 0x735A2D97) & WORD
    return x ^ (x >> 15)


def uniform(keys: Keys, step: int | Tensor, stream: int, shape: tuple[int, ...]) -> Float[Tensor, "#row ..."]:
    """Independent numbers strictly between 0 and 1, [row, *shape]."""
    salted = _mix(_mix((keys + step) & WORD) ^ int(stream))
    counter = _mix(torch.arange(math.prod(shape), device=keys.device))
    bits = _mix(((counter + salted[:, :1]) & WORD) ^ salted[:, 1:])
    return (((bits >> 9).float() + 0.5) * 2.0**-23).reshape(keys.shape[0], *shape)


def evenly(keys: Keys, stream: int, groups: int, count: int, draws: int) -> Float[Tensor, "row group count draw"]:
    """Uniform float64 numbers whose first three draws cover the cube evenly, which lowers a sample's error."""
    noise = uniform(keys, 0, stream, (groups, count, draws)).double()
    index = torch.arange(count, dtype=torch.float64, device=keys.device)[:, None]
    strides = noise.new_tensor([1 / count, 1 / PLASTIC_NUMBER, 1 / PLASTIC_NUMBER**2])[:draws]
    noise[..., :3] = ((noise[..., :1, :3] + index * strides) % 1).clamp(1e-12, 1 - 1e-7)
    return noise


def lattice(noise: Float[Tensor, "group count draw"], step: int) -> Float[Tensor, "group count draw"]:
    """Richtmyer's sequence from the first of `noise`: each step and draw strides by the root of its own prime."""
    draws = noise.shape[-1]
    primes = (number for number in itertools.count(2) if all(number % by for by in range(2, math.isqrt(number) + 1)))
    strides = noise.new_tensor(list(itertools.islice(primes, step * draws, (step + 1) * draws)), dtype=torch.float64)
    index = torch.arange(noise.shape[1], device=noise.device)[:, None]
    return ((noise[:, :1] + index * strides.sqrt()) % 1).clamp(1e-7, 1 - 1e-7).float()
