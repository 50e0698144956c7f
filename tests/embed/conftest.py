import pytest

from tests.encoders import save_image_encoder, save_text_encoder


@pytest.fixture(scope="session")
def bert(tmp_path_factory):
    return save_text_encoder(tmp_path_factory.mktemp("bert"))


@pytest.fixture(scope="session")
def vit(tmp_path_factory):
    return save_image_encoder(tmp_path_factory.mktemp("vit"))


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHLVS_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"
