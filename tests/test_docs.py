"""The manual's examples run, in order, on the files that they name."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from PIL import Image
from test_dataset import make_set

from xrqa_torch.media.writing import write_image

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = {
    page.name: re.findall(r"```(sh|python)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL) for page in PAGES
}


@pytest.mark.parametrize("page", [name for name, blocks in EXAMPLES.items() if blocks])
def test_examples(page, xrqa, videos, puppet, tmp_path, monkeypatch):
    for ours, theirs in {"test": "bad", "other": "good", "ref": "ref"}.items():
        shutil.copy(videos / f"{theirs}.mp4", tmp_path / f"{ours}.mp4")
    write_image(tmp_path / "photo.png", puppet[:, 0])
    with Image.open(tmp_path / "photo.png") as photo:
        photo.save(tmp_path / "photo.jpg")
    make_set(tmp_path, 22, side=64)
    (tmp_path / "ratings.csv").write_text("video,a,b,c\nx,1,2,2\ny,4,5,3\nz,3,3,4\n")
    monkeypatch.chdir(tmp_path)
    for language, code in EXAMPLES[page]:
        if language == "python":
            exec(code, {})
            continue
        for line in code.splitlines():
            program, *arguments = shlex.split(line)
            run = xrqa(*arguments)
            assert (program, run.status) == ("xrqa", 0), run.err


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, heading in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        text = (page.parent / (target or page.name)).read_text(encoding="utf-8")
        assert not heading or heading in [
            title.lower().replace(" ", "-") for title in re.findall(r"^#+ (.*)", text, re.M)
        ]
