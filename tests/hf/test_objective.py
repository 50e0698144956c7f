"""The Trainer optimises the model's own objective, or refuses."""

import pytest
import torch
import transformers
from torch.nn import functional
from transformers import Trainer

from tests.hf import models
from tests.hf.models import (
    CLASSES,
    REFUSED,
    TOKENS,
    WORKING,
    Own,
    Wrapped,
    assert_same_step,
    batch_of,
    class_weights,
    llama,
    new_trainer,
    rows_of,
    with_a_rare_class,
)
from torchlvs.hf import LeveragedVolumeTrainer
from torchlvs.hf.objective import Objective
from torchlvs.hf.probe import Result

WEIGHTS = torch.linspace(0.2, 3, 12)


def gradient(loss, model):
    parts = [part for part in model.parameters() if part.requires_grad]
    found = torch.autograd.grad(loss, parts, materialize_grads=True)
    return torch.cat([part.flatten() for part in found])


def assert_weighted_by_row(trainer, batch, rows):
    model = trainer.model
    own = torch.stack([model(**transformers.default_data_collator([row]))[0] for row in rows])
    found, wanted = trainer.compute_loss(model, batch), (WEIGHTS * own).mean()
    torch.testing.assert_close(found, wanted)
    torch.testing.assert_close(gradient(found, model), gradient(wanted, model))


@pytest.mark.parametrize("name", WORKING)
def test_one_full_batch_step_is_the_plain_trainers(name):
    ours, plain = new_trainer(*WORKING[name]), new_trainer(*WORKING[name], Trainer)
    assert_same_step(ours, plain, miscounts=name in ("BERT as a decoder", "prompt tuning"))


# With unit weights the step is right under any form, so only this shows that the form is right.
@pytest.mark.parametrize("name", [n for n in WORKING if n != "experts" and "own" not in n])
def test_each_row_counts_by_its_weight(name):
    build, rows = WORKING[name]
    with torch.compiler.set_stance("force_eager") if name == "compiled" else torch.enable_grad():
        assert_weighted_by_row(new_trainer(build, rows), batch_of(rows, WEIGHTS), rows)


def test_the_router_loss_is_added_to_the_weighted_rows():
    trainer = new_trainer(*WORKING["experts"])
    model, batch = trainer.model, batch_of(rows_of(TOKENS), WEIGHTS)
    found, outputs = trainer.compute_loss(model, batch), model(TOKENS)
    losses = functional.cross_entropy(outputs.logits[:, :-1].mT, TOKENS[:, 1:], reduction="none")
    wanted = (WEIGHTS * losses.mean(1)).mean() + 0.5 * outputs.aux_loss
    torch.testing.assert_close(gradient(found, model), gradient(wanted, model))


@pytest.mark.parametrize("name", ["experts", "own penalty"])
def test_an_extra_term_counts_once_over_accumulated_batches(name):
    # A router's loss is no sum over rows, so only equal batches have that of the whole.
    case = WORKING["experts"][0], rows_of(TOKENS[:1]) * 12
    base = Trainer
    if name == "own penalty":
        case = WORKING["causal"]
        base = overriding(Trainer, lambda loss, _, model, __: loss + 10 * models.decay(model))
    ours = type("Ours", (LeveragedVolumeTrainer, base), {})
    arguments = {"per_device_train_batch_size": 3, "gradient_accumulation_steps": 4}
    assert_same_step(new_trainer(*case, ours, arguments), new_trainer(*case, base))


def test_answers_beyond_the_text_are_ignored_as_the_model_ignores_them():
    trainer = new_trainer(*WORKING["answer spans"])
    model = trainer.model
    trainer.compute_loss(model, batch_of(WORKING["answer spans"][1]))
    ends = torch.arange(12) % 8
    found = trainer.compute_loss(model, batch_of(models.spans(CLASSES - 1, ends), WEIGHTS))
    outputs, inside = model(TOKENS), ends < 5
    start = functional.cross_entropy(outputs.start_logits, CLASSES * 0, reduction="none")
    end = functional.cross_entropy(outputs.end_logits, ends.where(inside, -100), reduction="none")
    wanted = (WEIGHTS * (start + end) / (1 + inside)).mean()
    torch.testing.assert_close(gradient(found, model), gradient(wanted, model))


@pytest.mark.parametrize("packs", [False, True], ids=["padded", "packed"])
def test_a_short_text_counts_as_much_as_a_long_one(packs):
    texts = [tokens[: 2 + row % 4].tolist() for row, tokens in enumerate(TOKENS)]
    rows = [{"input_ids": text, "labels": text} for text in texts]
    trainer = new_trainer(llama, rows)
    if packs:
        batch = transformers.DataCollatorWithFlattening()(rows)
        # Without attention, no text can see its neighbours in any version of transformers.
        attention = trainer.model.model.layers[0].self_attn.requires_grad_(False)
        attention.o_proj.weight.zero_()
    else:
        mask = torch.arange(5) < torch.tensor(list(map(len, texts)))[:, None]
        labels = TOKENS.where(mask, -100)
        batch = {"input_ids": TOKENS * mask, "attention_mask": mask.long(), "labels": labels}
    batch = {**batch, "torchlvs_weights": WEIGHTS, "torchlvs_rows": torch.arange(12)}
    assert_weighted_by_row(trainer, batch, rows)


def test_a_collator_that_hides_the_rows_is_named():
    rows = [{"input_ids": tokens.tolist()} for tokens in TOKENS]
    collator = transformers.DataCollatorWithFlattening(return_position_ids=False)
    with pytest.raises(ValueError, match=r"collator.*1 rows of logits from 12"):
        new_trainer(llama, rows, data_collator=collator).train()


@pytest.mark.parametrize("bf16", [False, True])
@pytest.mark.parametrize("name", REFUSED)
def test_other_losses_are_refused_before_any_step(name, bf16):
    trainer = new_trainer(REFUSED[name], rows_of(CLASSES), arguments={"bf16": bf16})
    with pytest.raises(ValueError, match="Pass row_losses"):
        trainer.train()
    assert trainer.state.global_step == 0


def test_row_losses_is_the_remedy_for_class_weights():
    weights, rows = torch.tensor([1.0, 19.0]), rows_of(CLASSES)

    def row_losses(outputs, inputs):
        labels = inputs["labels"]
        losses = functional.cross_entropy(outputs["logits"], labels, weights, reduction="none")
        return losses / weights[CLASSES].mean()

    build = REFUSED["class weights"]
    ours = new_trainer(build, rows, row_losses=row_losses)
    assert_same_step(ours, new_trainer(build, rows, Trainer))


@pytest.mark.parametrize(
    ("name", "arguments", "tolerance"),
    [
        ("causal", {"bf16": True}, 0.03),
        ("sequence classes", {"bf16": True}, 0.03),
        ("regression", {"bf16": True}, 0.03),
        ("answer spans", {"bf16": True}, 0.03),
        ("answer spans", {"label_smoothing_factor": 0.2}, 1e-4),
        ("causal", {"label_smoothing_factor": 0.2}, 1e-4),
        ("sequence classes", {"label_smoothing_factor": 0.2}, 1e-4),
        ("causal", {"torch_compile": True, "torch_compile_backend": "aot_eager"}, 1e-4),
    ],
)
def test_the_step_is_the_same_under_the_trainers_options(name, arguments, tolerance):
    ours = new_trainer(*WORKING[name], arguments=arguments)
    assert_same_step(ours, new_trainer(*WORKING[name], Trainer, arguments), tolerance)


@pytest.mark.parametrize("reentrant", [True, False])
@pytest.mark.parametrize("name", ["causal", "experts"])
def test_the_step_is_the_same_under_gradient_checkpointing(name, reentrant):
    def build():
        model = WORKING[name][0]()
        model.gradient_checkpointing_enable({"use_reentrant": reentrant})
        return model

    rows = rows_of(TOKENS)
    assert_same_step(new_trainer(build, rows), new_trainer(build, rows, Trainer))


@pytest.mark.parametrize("name", ["causal", "masked", "sequence classes", "several labels"])
def test_a_model_in_bfloat16_is_accepted(name):
    build, rows = WORKING[name]
    arguments = {"num_train_epochs": 5, "per_device_train_batch_size": 4}
    assert new_trainer(lambda: build().bfloat16(), rows, arguments=arguments).train()[0] == 15


def test_the_check_leaves_dropout_and_the_models_state_alone():
    def loss_and_model(build, batch):
        trainer = new_trainer(build, rows_of(CLASSES))
        return trainer.compute_loss(trainer.model.train(), batch), trainer.model

    weighted, plain = batch_of(rows_of(CLASSES)), {"input_ids": TOKENS, "labels": CLASSES}
    noisy = [loss_and_model(lambda: models.bert(dropout=0.5), b)[0] for b in (weighted, plain)]
    torch.testing.assert_close(*noisy, atol=1e-6, rtol=0)
    model = loss_and_model(Own, weighted)[1]
    assert model.body[2].num_batches_tracked == 1


def test_a_first_batch_of_one_class_settles_nothing():
    trainer = new_trainer(REFUSED["class weights"], rows_of(CLASSES))
    trainer.compute_loss(trainer.model, batch_of(rows_of(CLASSES * 0)))
    with pytest.raises(ValueError, match="class weights"):
        trainer.compute_loss(trainer.model, batch_of(rows_of(CLASSES)))


def test_a_first_batch_without_labels_settles_nothing():
    rows = rows_of(TOKENS)
    trainer = new_trainer(lambda: Wrapped(llama()), rows)
    trainer.model.forward = lambda **batch: trainer.model.inner(**batch)
    loss = trainer.compute_loss(trainer.model, batch_of(rows_of(TOKENS * 0 - 100)))
    assert loss == 0
    assert not gradient(loss, trainer.model).any()
    assert_weighted_by_row(trainer, batch_of(rows, WEIGHTS), rows)


def test_a_model_without_a_loss_trains_on_classes_but_never_copies():
    def silent(build):
        return lambda: Wrapped(build(), lambda found: {"logits": found.logits})

    build, rows = WORKING["token classes"]
    assert_same_step(new_trainer(silent(build), rows), new_trainer(build, rows, Trainer))
    with pytest.raises(ValueError, match=r"copy.*row_losses"):
        new_trainer(silent(llama), rows_of(TOKENS)).train()


def step(objective, model, labels, tokens):
    def forward(model, inputs):
        return Result.of(model(**inputs))

    inputs, weights = {"input_ids": tokens, "labels": labels}, torch.ones_like(labels).float()
    objective.check(forward, model, inputs, 12)
    result = forward(model, inputs)
    return objective.weigh(result, inputs, weights, 0.0)[0], result.loss


def test_a_rare_class_with_a_weight_is_refused_at_once_on_the_cpu():
    objective, model = Objective(), with_a_rare_class()
    step(objective, model, CLASSES, TOKENS)
    with pytest.raises(ValueError, match="Pass row_losses"):
        step(objective, model, TOKENS[:, 0] % 3, TOKENS)


def test_a_steady_step_never_waits_and_a_departure_is_kept_until_the_review(accelerator):
    objective, model = Objective(), with_a_rare_class().to(accelerator.device)
    tokens, usual, rare = (x.to(accelerator.device) for x in (TOKENS, CLASSES, TOKENS[:, 0] % 3))
    step(objective, model, usual, tokens)
    objective.review()
    with accelerator.watch() as activity:
        loss, own = step(objective, model, rare, tokens)
        step(objective, model, usual, tokens)[0].backward()
    assert activity.synchronisations == activity.uploads == []
    assert gradient(loss - own, model).abs().max().item() < 1e-6
    with pytest.raises(ValueError, match="Pass row_losses"):
        objective.review()


def test_the_losses_of_data_parallel_replicas_are_held_to_their_own_means():
    """DataParallel needs GPUs, so its scatter and gather are imitated."""
    model, objective, sizes = llama(), Objective(), []
    inputs = {"input_ids": TOKENS, "labels": torch.cat([TOKENS[:6], models.SOME[6:]])}

    def forward(model, inputs):
        sizes.append(len(inputs["labels"]))
        return Result.of(model(**inputs))

    objective.check(forward, model, inputs, 12, replicas=2)
    assert sizes == [6]
    parts = [
        model(TOKENS[rows], labels=inputs["labels"][rows]) for rows in torch.arange(12).chunk(2)
    ]
    result = Result(
        torch.stack([p.loss for p in parts]), torch.cat([p.logits for p in parts]), None
    )
    loss, losses = objective.weigh(result, inputs, WEIGHTS, 0.0)
    torch.testing.assert_close(loss, (WEIGHTS * losses).mean())


def test_a_loss_that_changes_beside_a_penalty_is_found_by_a_later_probe():
    def build():
        model = Own(extra=models.decay)
        model.loss = lambda *both: class_weights(1.0, 19.0 if model.head.weight.any() else 1)(*both)
        return model

    with pytest.raises(ValueError, match="Pass row_losses"):
        new_trainer(build, rows_of(CLASSES), arguments={"num_train_epochs": 3}).train()


def overriding(base, change):
    class Overriding(base):
        def compute_loss(self, model, inputs, return_outputs=False, **options):
            loss, outputs = super().compute_loss(model, inputs, True, **options)
            loss = change(loss, outputs, model, inputs)
            return (loss, outputs) if return_outputs else loss

    return Overriding


def as_subclass(change):
    return overriding(LeveragedVolumeTrainer, change)


def as_other_base(change):
    return type("Both", (LeveragedVolumeTrainer, overriding(Trainer, change)), {})


@pytest.mark.parametrize("combine", [as_subclass, as_other_base])
def test_an_override_may_add_a_penalty_on_the_parameters(combine):
    def change(loss, outputs, model, inputs):
        return loss + models.decay(model)

    case = WORKING["sequence classes"]
    plain = new_trainer(*case, overriding(Trainer, change))
    assert_same_step(new_trainer(*case, combine(change)), plain)


@pytest.mark.parametrize("combine", [as_subclass, as_other_base])
@pytest.mark.parametrize(
    "change",
    [
        lambda loss, outputs, model, inputs: loss.add_(outputs.logits.square().mean()),
        lambda loss, outputs, model, inputs: loss + model(inputs["input_ids"]).logits.mean(),
        lambda loss, outputs, model, inputs: models.focal(outputs.logits, inputs["labels"]),
    ],
    ids=["added in place", "a second pass", "replaced"],
)
def test_an_override_that_escapes_the_weights_is_refused(combine, change):
    with pytest.raises(ValueError, match="row_losses"):
        new_trainer(*WORKING["sequence classes"], combine(change)).train()


def test_an_override_that_never_calls_the_base_is_refused():
    class Alone(LeveragedVolumeTrainer):
        def compute_loss(self, model, inputs, **_):
            return model(inputs["input_ids"], labels=inputs["labels"]).loss

    with pytest.raises(ValueError, match=r"Alone.compute_loss does not use.*row_losses"):
        new_trainer(*WORKING["causal"], Alone).train()


def test_the_advice_for_an_override_with_class_weights_gives_its_step():
    weights, case = torch.tensor([1.0, 9.0]), WORKING["sequence classes"]

    def change(loss, outputs, model, inputs):
        return functional.cross_entropy(outputs.logits, inputs["labels"], weights)

    def row_losses(outputs, inputs):
        scaled = weights / weights[CLASSES].mean()
        return functional.cross_entropy(outputs.logits, inputs["labels"], scaled, reduction="none")

    with pytest.raises(ValueError, match=r"Delete that override.*row_losses"):
        new_trainer(*case, as_subclass(change), row_losses=row_losses).train()
    plain = new_trainer(*case, overriding(Trainer, change))
    assert_same_step(new_trainer(*case, row_losses=row_losses), plain)


def test_label_smoothing_is_not_dropped_in_silence():
    trainer = new_trainer(
        *WORKING["sequence classes"],
        arguments={"label_smoothing_factor": 0.2},
        row_losses=lambda outputs, _: outputs.logits.square().mean(1),
    )
    with pytest.warns(UserWarning, match="label_smoothing_factor does not apply"):
        trainer.train()
