"""What the HTML pages share: their templates, and pictures that lie inside the page."""

import io
from base64 import b64encode
from collections.abc import Callable, Mapping
from importlib.resources import files
from typing import Any

from PIL import Image


def asset(path: str) -> str:
    """Return the text of a template, style or script, by its path within `mrseg.reporting`."""
    return files("mrseg.reporting").joinpath(path).read_text(encoding="utf-8")


def render(template: str, filters: Mapping[str, Callable[..., str]], /, **values: Any) -> str:
    """Return the page that a template gives for these values, with all their text escaped."""
    import jinja2  # 25 ms, which a single scan is spared

    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters.update(filters)
    return environment.get_template(template).render(values)


def data_url(picture: Image.Image) -> str:
    """Return a picture as a JPEG in a URL, so that its page needs no other file."""
    file = io.BytesIO()
    picture.convert("RGB").save(file, "JPEG", quality=88, subsampling=0)
    return f"data:image/jpeg;base64,{b64encode(file.getvalue()).decode()}"
