"""Fine-tune a text model with the Hugging Face Trainer, on adaptive rows and on shuffled ones.

    python examples/trainer_text.py --config configs/text.yaml

It learns whether a word is positive, from the VADER lexicon (Hutto and Gilbert, 2014). The first
run downloads the model, about 90 MB.
"""

import random
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

from jsonargparse import auto_cli
from matplotlib.figure import Figure
from transformers import (
    AutoModelForSequenceClassification,
    AutoTokenizer,
    DataCollatorWithPadding,
    Trainer,
    TrainingArguments,
    set_seed,
)

from torchlvs.hf import LeveragedVolumeTrainer


def load(tokenizer: Any, words: int | None) -> dict[str, list[dict[str, Any]]]:
    lexicon = (resources.files("vaderSentiment") / "vader_lexicon.txt").read_text("utf-8")
    records = [line.split("\t") for line in lexicon.splitlines() if line]
    random.Random(0).shuffle(records)
    rows = [
        {**tokenizer(word), "label": int(float(rating) > 0)} for word, rating, *_ in records[:words]
    ]
    return {"training": rows[len(rows) // 5 :], "validation": rows[: len(rows) // 5]}


def main(
    arguments: dict[str, Any],
    model: str = "sentence-transformers/all-MiniLM-L6-v2",
    layers: int = 2,
    words: int | None = None,
    plot: Path = Path("outputs/text.png"),
) -> None:
    """Train twice and plot both curves.

    Args:
        arguments: The TrainingArguments.
        model: A name on the Hugging Face hub, or a folder.
        layers: Keep this many of its layers.
        words: Use only this many.
        plot: Where to save the curves.
    """
    tokenizer = AutoTokenizer.from_pretrained(model)
    sets, figure = load(tokenizer, words), Figure(figsize=(7.5, 3.2), layout="constrained")
    panels = dict(zip(sets, figure.subplots(1, 2), strict=True))
    trainers = {
        "shuffled": Trainer,
        "adaptive": partial(LeveragedVolumeTrainer, watch="classifier"),
    }
    for method, new_trainer in trainers.items():
        set_seed(0)
        net = AutoModelForSequenceClassification.from_pretrained(model, num_hidden_layers=layers)
        net.get_input_embeddings().requires_grad_(False)  # most of the weights, and of the time
        trainer = new_trainer(
            net,
            TrainingArguments(eval_strategy="epoch", **arguments),
            data_collator=DataCollatorWithPadding(tokenizer),
            train_dataset=sets["training"],
            eval_dataset=sets,
        )
        trainer.train()
        final = []
        for name, axes in panels.items():
            key, history = f"eval_{name}_loss", trainer.state.log_history
            steps, losses = zip(*[(e["step"], e[key]) for e in history if key in e], strict=True)
            axes.plot(steps, losses, "o-", label=method)
            axes.set(xlabel="steps", title=f"{name} loss")
            final.append(f"{losses[-1]:.4f}")
        print(method, *final)
    panels["training"].legend()
    plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(plot, dpi=110)
    print(f"Those are the training and validation losses. Saved {plot}")


if __name__ == "__main__":
    auto_cli(main, as_positional=False)
