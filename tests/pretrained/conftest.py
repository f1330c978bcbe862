import pytest
from pretrained_toys import save_text_model, save_timm_model, save_vit


@pytest.fixture(scope="session")
def saved(tmp_path_factory):
    """The folders of tiny models, by architecture."""
    top = tmp_path_factory.mktemp("models")
    texts = {name: save_text_model(top / name, name) for name in ("bert", "gpt2", "t5")}
    return texts | {"timm": save_timm_model(top / "timm"), "vit": save_vit(top / "vit")}
