"""Selection from raw features against two matrix products, against peers, and with a sketch."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from benchmarks.speed.timing import gaussian, print_table, race
from torchlvs import Pool, select


def layer_norm_output(num_rows: int, num_columns: int, device: torch.device) -> Tensor:
    """Correlated activations with a 1/j spectrum, through a LayerNorm with gain and bias."""
    rotation = torch.linalg.qr(torch.randn(num_columns, num_columns)).Q
    mixing = torch.arange(1, num_columns + 1).rsqrt()[:, None] * rotation
    hidden = gaussian(num_rows, num_columns, device) @ mixing.to(device)
    gain, bias = torch.rand(2, num_columns).to(device)
    return torch.nn.functional.layer_norm(hidden, [num_columns], gain + 0.5, bias - 0.5)


def ill_conditioned(num_rows: int, num_columns: int, device: torch.device) -> Tensor:
    rotation = torch.linalg.qr(torch.randn(num_columns, num_columns)).Q
    mixing = torch.logspace(0, -4, num_columns)[:, None] * rotation
    return gaussian(num_rows, num_columns, device) @ mixing.to(device)


def half_precision(num_rows: int, num_columns: int, device: torch.device) -> Tensor:
    return gaussian(num_rows, num_columns, device).half()


PRODUCT_CASES = [
    ("Gaussian", gaussian, 200_000, 384, 1920),
    ("Gaussian, with a ridge", gaussian, 200_000, 384, 256),
    ("float16, products in float32", half_precision, 200_000, 384, 1920),
    ("condition 10⁴: precise path", ill_conditioned, 200_000, 384, 1920),
    ("LayerNorm output", layer_norm_output, 80_000, 768, 3840),
    ("LayerNorm output, with a ridge", layer_norm_output, 80_000, 768, 256),
    ("Gaussian", gaussian, 1_000_000, 64, 320),
    ("Gaussian", gaussian, 4_000_000, 16, 80),
]


def two_products(features: Tensor, matrix: Tensor) -> None:
    features.T @ features
    features @ matrix


def against_products(device: torch.device, rounds: int) -> None:
    def rows() -> Iterator[list[str]]:
        for name, make, num_rows, num_columns, budget in PRODUCT_CASES:
            features = make(num_rows, num_columns, device)
            matrix = gaussian(num_columns, num_columns, device)
            ours, products = race(
                device,
                rounds,
                partial(select, features, budget),
                partial(two_products, features.float(), matrix),
            )
            shape = f"{num_rows:,} × {num_columns}"
            yield [
                name,
                shape,
                f"{budget:,}",
                f"{ours:.3f}",
                f"{products:.3f}",
                f"{ours / products:.2f}",
            ]

    header = "features | n × d | budget | `select`, s | products, s | ratio"
    print_table("Against `X.T @ X` plus `X @ M`", header, rows())


def qr_and_dppy(features: Tensor) -> None:
    """An exact projection DPP, which is the core alone. DPPy needs float64 on the CPU."""
    from dppy.finite_dpps import FiniteDPP

    basis = torch.linalg.qr(features.cpu().double()).Q.numpy()
    process = FiniteDPP("correlation", projection=True, K_eig_dec=(np.ones(basis.shape[1]), basis))
    process.sample_exact(random_state=0)


def against_peers(device: torch.device, rounds: int) -> None:
    from benchmarks.peers import lcmd

    def rows() -> Iterator[list[str]]:
        # DPPy takes most of a minute on the wider pool.
        for num_rows, num_columns, turns in [(100_000, 64, rounds), (50_000, 384, min(rounds, 3))]:
            features = gaussian(num_rows, num_columns, device)
            ours, *peers = race(
                device,
                turns,
                partial(select, features, 256),
                partial(lcmd, features, 256, 0),
                partial(qr_and_dppy, features),
            )
            cells = [f"{seconds:.2f} ({seconds / ours:.0f}×)" for seconds in peers]
            yield [f"{num_rows:,} × {num_columns}", f"{ours:.3f}", *cells]

    print_table("Against peers, 256 rows", "n × d | `select`, s | LCMD, s | QR + DPPy, s", rows())


def with_a_sketch(device: torch.device, rounds: int) -> None:
    def from_raw(features: Tensor, sketch: int | None) -> None:
        select(Pool(features, sketch=sketch), 5 * features.shape[1])

    def rows() -> Iterator[list[str]]:
        for num_rows, num_columns in [
            (500_000, 128),
            (200_000, 384),
            (10_000, 768),
            (200_000, 768),
        ]:
            features = gaussian(num_rows, num_columns, device)
            exact, sketched = race(
                device, rounds, partial(from_raw, features, None), partial(from_raw, features, 64)
            )
            shape = f"{num_rows:,} × {num_columns}"
            yield [shape, f"{exact:.3f}", f"{sketched:.3f}", f"{sketched / exact:.2f}"]

    print_table("Sketched scores", "n × d | exact, s | `sketch=64`, s | ratio", rows())
