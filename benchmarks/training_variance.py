"""The variance of a mini-batch gradient, over that of shuffled batches.

python -m benchmarks.training_variance FOLDER
"""

import itertools

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap

from benchmarks import training_setup as setup
from benchmarks.training_setup import BATCH_SIZE, Batches, Task

STATES = {"linear, at the start": 0, "linear, trained": 1000, "network, trained": 1000}


def trained(kind: str, task: Task, steps: int) -> nn.Sequential:
    torch.manual_seed(0)
    model = setup.new_model(kind, task)
    optimiser, batches = torch.optim.Adam(model.parameters(), 3e-3), setup.shuffled(task, model)
    for _ in range(steps):
        setup.step(model, optimiser, task, batches)
    return model


def gradient_of_each_row(model: nn.Module, task: Task) -> Tensor:
    def loss(parameters: dict[str, Tensor], row: Tensor, target: Tensor) -> Tensor:
        return (functional_call(model, parameters, row)[0] - target) ** 2

    parameters = {name: value.detach() for name, value in model.named_parameters()}
    parts = vmap(grad(loss), (None, 0, 0))(parameters, task.features, task.targets)
    return torch.cat([part.flatten(1) for part in parts.values()], 1)


def variance(gradients: Tensor, batches: Batches, count: int) -> float:
    """The mean squared distance from the full gradient, so a bias would count too."""
    rows, weights = zip(*itertools.islice(batches, count), strict=True)
    weights = torch.stack([torch.ones(BATCH_SIZE) * weight for weight in weights])
    means = nn.functional.embedding_bag(
        torch.stack(rows), gradients, mode="sum", per_sample_weights=weights / BATCH_SIZE
    )
    return float((means - gradients.mean(0)).square().sum(1).mean())


def main() -> None:
    parser = setup.parser_for(__doc__)
    parser.add_argument("--batches", type=int, default=2000)
    args = parser.parse_args()
    tasks = [setup.load_task(args.folder, name) for name in args.tables]
    for state, steps in STATES.items():
        kind = state.split(",")[0]
        cells: dict[str, list[str]] = {name: [] for name in setup.methods_for(kind)}
        for task in tasks:
            model = trained(kind, task, steps)
            gradients = gradient_of_each_row(model, task)
            # Shuffled batches are a sample without replacement, whose variance is known.
            exact = float(gradients.var(0).sum()) * (1 / BATCH_SIZE - 1 / len(gradients))
            for name, row in cells.items():
                measured = variance(gradients, setup.METHODS[name](task, model), args.batches)
                row.append(f"{measured / exact:.2f}")
        print(f"{state}\n")
        setup.print_table(args.tables, cells)


if __name__ == "__main__":
    main()
