"""Every kind of text encoder gives the vectors of sentence-transformers, or is refused."""

import json
import shutil
import sys

import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file
from sentence_transformers import SentenceTransformer

from tests.encoders import save_modules, write
from torchlvs.embed import embed_texts
from torchlvs.embed.encoder import Encoder

pytestmark = pytest.mark.filterwarnings("ignore:Texts that were cut")
TEXTS = ["good shoe", "", "Awful late BROKEN parcel", " bad  shoe ", "x " * 600, "late fine"]
SHAPE = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2, "vocab_size": 90}
BERT = {**SHAPE, "intermediate_size": 32, "max_position_embeddings": 48}
T5 = {**SHAPE, "d_ff": 32, "d_kv": 8}
BART = {**BERT, "decoder_layers": 1, "decoder_attention_heads": 2}
NETWORKS = {
    "BertForMaskedLM": BERT,
    "RobertaModel": {**BERT, "max_position_embeddings": 50, "pad_token_id": 0},
    "MPNetModel": {**BERT, "max_position_embeddings": 50},
    "DistilBertForSequenceClassification": {**BERT, "hidden_dim": 32},
    "ConvBertModel": {**BERT, "embedding_size": 32},  # padding leaks into its convolutions
    "T5EncoderModel": T5,
    "T5ForConditionalGeneration": T5,
    "BartModel": BART,
    "GPT2LMHeadModel": BERT,
    "LlamaForCausalLM": BERT,
}
PROMPT = {"prompts": {"query": "query: ", "other": "bad "}, "default_prompt_name": "query"}
WHOLE, NETWORK = "config_sentence_transformers.json", "sentence_bert_config.json"
# The pooling's settings, other files, and whether transformers alone is enough.
SETTINGS = {
    "mean": ({"pooling_mode_mean_tokens": True}, {}, True),
    "cls": ({"pooling_mode_cls_token": True, "pooling_mode_mean_tokens": False}, {}, True),
    "max": ({"pooling_mode": "max"}, {}, True),
    "last": ({"pooling_mode": "lasttoken"}, {}, True),
    "prompt": ({}, {WHOLE: PROMPT}, True),
    "short": ({}, {NETWORK: {"max_seq_length": 5}}, True),
    "weighted": ({"pooling_mode": "weightedmean"}, {}, False),
    "root": ({"pooling_mode": "mean_sqrt_len_tokens"}, {}, False),
    "two": ({"pooling_mode_cls_token": True, "pooling_mode_mean_tokens": True}, {}, False),
    "prompt left out": ({"include_prompt": False}, {WHOLE: PROMPT}, False),
    "lower case": ({}, {NETWORK: {"max_seq_length": 48, "do_lower_case": True}}, False),
}


def save_network(bert, folder, name, shape, limit=48, **tokenizer):
    kind = getattr(transformers, name)
    torch.manual_seed(0)
    kind(kind.config_class(**shape)).save_pretrained(folder)
    transformers.PreTrainedTokenizerFast(
        tokenizer_file=str(bert / "tokenizer.json"),
        model_max_length=limit,
        model_input_names=["input_ids", "attention_mask"],
        pad_token="[PAD]",
        **tokenizer,
    ).save_pretrained(folder)
    return folder


def save_dense(bert, folder, activation="torch.nn.modules.activation.Tanh"):
    dense = {"in_features": 32, "out_features": 8, "activation_function": activation}
    save_modules(bert, folder, files={"Dense/config.json": dense}, more=["Dense"])
    weights = {"linear.weight": torch.randn(8, 32) / 6, "linear.bias": torch.randn(8) / 6}
    save_file(weights, folder / "Dense/model.safetensors")
    return folder


def assert_as_sentence_transformers(folder, **options):
    reference = SentenceTransformer(str(folder), device="cpu", local_files_only=True)
    expected = reference.encode(TEXTS, batch_size=1, normalize_embeddings=True)
    with torch.autocast("cpu"):
        embeddings = embed_texts(TEXTS, folder, **options)
    torch.testing.assert_close(embeddings, torch.from_numpy(expected), atol=1e-5, rtol=0)


@pytest.mark.parametrize("name", NETWORKS)
def test_a_network_without_settings(bert, tmp_path, name):
    assert_as_sentence_transformers(save_network(bert, tmp_path / "m", name, NETWORKS[name]))


def test_a_chat_model_and_one_that_reads_far(bert, tmp_path):
    template = "{% for turn in messages %}query {{ turn.content }} :{% endfor %}"
    chat = save_network(bert, tmp_path / "chat", "LlamaForCausalLM", BERT, chat_template=template)
    assert_as_sentence_transformers(chat)
    shape = {**BERT, "max_position_embeddings": 1024}
    assert_as_sentence_transformers(save_network(bert, tmp_path / "far", "BertModel", shape, 1024))


@pytest.mark.parametrize("name", SETTINGS)
def test_settings_are_followed_and_plain_ones_need_only_transformers(
    bert, tmp_path, monkeypatch, name
):
    pooling, files, is_plain = SETTINGS[name]
    folder = save_modules(bert, tmp_path / "old", pooling, files)
    SentenceTransformer(str(folder), local_files_only=True).save(
        str(tmp_path / "new"), create_model_card=False
    )
    assert_as_sentence_transformers(tmp_path / "new")
    assert_as_sentence_transformers(folder)
    monkeypatch.setitem(sys.modules, "sentence_transformers", None)
    cached = embed_texts(TEXTS, folder)
    if is_plain:
        torch.testing.assert_close(embed_texts(TEXTS, tmp_path / "new", cache=False), cached)
    else:
        with pytest.raises(ImportError, match="pip install sentence-transformers"):
            embed_texts(TEXTS, folder, cache=False)


def test_a_network_in_a_subfolder(bert, tmp_path):
    folder = save_modules(bert, tmp_path / "m", root="0_Transformer")
    assert_as_sentence_transformers(folder)


def test_a_dense_module_is_applied_and_its_change_is_seen(bert, tmp_path, device):
    folder = save_dense(bert, tmp_path / "m")
    assert_as_sentence_transformers(folder, device=device)
    file = folder / "Dense/model.safetensors"
    save_file({key: -weights for key, weights in load_file(file).items()}, file)
    assert_as_sentence_transformers(folder, device=device)


def test_static_embeddings(bert, tmp_path):
    kind = "sentence_transformers.models.StaticEmbedding"
    folder = write(tmp_path / "m", {"modules.json": [{"name": "0", "path": "", "type": kind}]})
    shutil.copy(bert / "tokenizer.json", folder)
    save_file({"embedding.weight": torch.randn(90, 8)}, folder / "model.safetensors")
    assert_as_sentence_transformers(folder)


def test_weights_are_not_rounded_to_the_dtype_in_the_config(bert, tmp_path):
    config = json.loads((bert / "config.json").read_text())
    config |= {"dtype": "bfloat16", "torch_dtype": "bfloat16"}
    folder = write(shutil.copytree(bert, tmp_path / "m"), {"config.json": config})
    assert torch.equal(embed_texts(TEXTS, folder), embed_texts(TEXTS, bert))


@pytest.mark.parametrize("save", [save_modules, save_dense])
def test_absent_weights_are_refused_only_if_they_are_used(bert, tmp_path, save):
    folder = save(bert, tmp_path / "m")
    file, expected = folder / "model.safetensors", embed_texts(TEXTS, folder)
    weights = {key: value for key, value in load_file(file).items() if "pooler" not in key}
    save_file(weights, file, {"format": "pt"})
    assert torch.equal(embed_texts(TEXTS, folder), expected)
    del weights["encoder.layer.0.output.dense.weight"]
    save_file(weights, file, {"format": "pt"})
    with pytest.raises(ValueError, match=r"lacks weights, such as encoder\.layer\.0\.output"):
        embed_texts(TEXTS, folder)


def test_what_cannot_be_followed_is_refused(bert, tmp_path):
    own = {"modules.json": [{"name": "0", "path": "", "type": "own.Module"}]}
    pickled = save_dense(bert, tmp_path / "pickled")
    (pickled / "Dense/model.safetensors").rename(pickled / "Dense/pytorch_model.bin")
    loose = {"1_Pooling/config.json": {"pooling_mode": "weightedmean"}}
    for folder, message in [
        (save_modules(bert, tmp_path / "a", files=own), "never runs"),
        (save_dense(bert, tmp_path / "b", "own.Activation"), "never runs"),
        (save_modules(bert, tmp_path / "c", more=["Router"]), "Router"),
        (
            save_modules(bert, tmp_path / "d", files={WHOLE: {"model_type": "SparseEncoder"}}),
            "dense",
        ),
        (write(shutil.copytree(bert, tmp_path / "e"), loose), "no modules.json"),
        (pickled, "no safetensors"),
    ]:
        with pytest.raises(ValueError, match=message):
            embed_texts(TEXTS, folder)


def test_the_legacy_reading_ignores_modules_and_has_its_own_cache(bert, tmp_path):
    folder = save_dense(bert, tmp_path / "m")
    assert embed_texts(["good"], folder).shape == (1, 8)
    legacy = embed_texts(["good"], Encoder(folder, legacy=True))
    torch.testing.assert_close(legacy, embed_texts(["good"], bert))
