"""Selection from raw features against two matrix products, against peers, and with a sketch."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from benchmarks.speed.timing import gaussian, race
from benchmarks.tables import print_table
from torchlvs import Pool, select
from torchlvs.dpp import columns
from torchlvs.linalg.cholesky import RidgeCholesky
from torchlvs.linalg.rows import Rows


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


# The cases by section, so that each runs in a minute or two.
PRODUCT_CASES = {
    "products": [
        ("Gaussian", gaussian, 200_000, 384, 1920),
        ("Gaussian, with a ridge", gaussian, 200_000, 384, 256),
        ("Gaussian", gaussian, 1_000_000, 64, 320),
        ("Gaussian", gaussian, 4_000_000, 16, 80),
    ],
    "kinds": [
        ("float16, products in float32", half_precision, 200_000, 384, 1920),
        ("condition 10⁴: precise path", ill_conditioned, 200_000, 384, 1920),
        ("LayerNorm output", layer_norm_output, 80_000, 768, 3840),
        ("LayerNorm output, with a ridge", layer_norm_output, 80_000, 768, 256),
    ],
    "wide": [
        ("Gaussian, with a ridge", gaussian, 20_000, 1536, 500),
        ("LayerNorm output, with a ridge", layer_norm_output, 20_000, 1536, 500),
    ],
    "widest": [("Gaussian, with a ridge", gaussian, 20_000, 4096, 500)],
}


def two_products(features: Tensor, matrix: Tensor) -> None:
    features.T @ features
    features @ matrix


def against_products(section: str, device: torch.device, rounds: int) -> None:
    def rows() -> Iterator[list[str]]:
        for name, make, num_rows, num_columns, budget in PRODUCT_CASES[section]:
            features = make(num_rows, num_columns, device)
            matrix = gaussian(num_columns, num_columns, device)
            ours, products = race(
                device,
                rounds,
                partial(select, features, budget),
                partial(two_products, features.float(), matrix),
            )
            shape = f"{num_rows:,} × {num_columns:,}"
            yield [
                name,
                shape,
                f"{budget:,}",
                f"{ours:.3f}",
                f"{products:.3f}",
                f"{ours / products:.2f}",
            ]

    header = ["features", "n × d", "budget", "`select`, s", "products, s", "ratio"]
    print_table(header, rows(), "Against `X.T @ X` plus `X @ M`")


def host_share(device: torch.device, rounds: int) -> None:
    """On a CPU, the share of the time that an accelerator would leave to the host."""
    spent = {"passes": 0.0, "factor": 0.0}

    def clocked(owner: Any, name: str, account: str) -> Any:
        function: Callable[..., Any] = getattr(owner, name)

        def call(*arguments: Any, **options: Any) -> Any:
            start, inside = time.perf_counter(), sum(spent.values())
            result = function(*arguments, **options)
            spent[account] += time.perf_counter() - start - (sum(spent.values()) - inside)
            return result

        return mock.patch.object(owner, name, call)

    def rows() -> Iterator[list[str]]:
        for num_rows, num_columns in [(1_000_000, 64), (200_000, 384), (20_000, 1536)]:
            features = layer_norm_output(num_rows, num_columns, torch.device("cpu"))
            spent.update(passes=0.0, factor=0.0, host=0.0)
            with (
                clocked(Rows, "scan", "passes"),
                clocked(RidgeCholesky, "ridge_for", "factor"),
                clocked(columns, "draw_columns", "factor"),
                clocked(columns, "_decide", "host"),
            ):
                start = time.perf_counter()
                for _ in range(rounds):
                    select(features, 500)
                whole = time.perf_counter() - start
            passes, factor = spent["passes"] / whole, spent["factor"] / whole
            shares = (passes, factor, 1 - passes - factor)
            yield [f"{num_rows:,} × {num_columns:,}", *(f"{share:.0%}" for share in shares)]

    print_table(["n × d", "passes", "Cholesky factors", "host"], rows(), "The host's share")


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

    header = ["n × d", "`select`, s", "LCMD, s", "QR + DPPy, s"]
    print_table(header, rows(), "Against peers, 256 rows")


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

    print_table(["n × d", "exact, s", "`sketch=64`, s", "ratio"], rows(), "Sketched scores")
