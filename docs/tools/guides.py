"""`make guides` runs each guide as a reader would, and renews its pasted output and its pictures.

In a page, an `sh` block is run, and a `text` block right after it is its output. A block that follows the words
"as `NAME`:" is saved as that file, and any other `python` block is run. The picture `images/GUIDE-NAME` is the file
NAME that the commands wrote. The tests leave out a block that follows `<!-- slow -->`.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parents[1]
README = DOCS.parent / "README.md"
GUIDES = sorted((DOCS / "guides").glob("*.md"))
SLOW = "<!-- slow -->"
_BLOCK = re.compile(
    rf"(?:as `(?P<file>[\w.]+)`:\n\n|(?P<slow>{SLOW})\n)?```(?P<kind>\w+)\n(?P<code>.*?)```\n"
    r"(?:\n```text\n(?P<output>.*?)```\n)?",
    re.DOTALL,
)


@dataclass(frozen=True)
class Followed:
    """A page with its real output, and for each of its pictures the file that was drawn."""

    text: str
    pictures: dict[Path, Path]


def follow(page: Path, folder: Path, *, slow: bool = True) -> Followed:
    """Run the page's blocks in one shell, in an empty `folder`. Raises RuntimeError if one fails."""
    text, work = page.read_text(encoding="utf-8"), folder / "work"
    blocks = [block for block in _BLOCK.finditer(text) if slow or not block["slow"]]
    logs = [folder / f"{k}.log" for k in range(len(blocks))]
    script = "".join(
        f"{{\n{_commands(block)}}} > {shlex.quote(str(log))} 2>&1\n" for block, log in zip(blocks, logs, strict=True)
    )
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    work.mkdir()
    if subprocess.run(["bash", "-e", "-o", "pipefail", "-c", script], cwd=work, env=environment).returncode:
        block, log = [pair for pair in zip(blocks, logs, strict=True) if pair[1].exists()][-1]
        raise RuntimeError(f"{page.name}: this failed.\n{block['code']}\n{log.read_text(encoding='utf-8')}")
    for block, log in reversed(list(zip(blocks, logs, strict=True))):
        if block["output"] is not None:
            text = text[: block.start("output")] + log.read_text(encoding="utf-8") + text[block.end("output") :]
    names = re.findall(rf"\]\(\.\./images/{page.stem}-([^)]+)\)", text if slow else text.partition(SLOW)[0])
    return Followed(text, {DOCS / "images" / f"{page.stem}-{name}": _drawn(work, name) for name in names})


def _commands(block: re.Match[str]) -> str:
    if block["file"] or block["kind"] == "python":
        return f"{'cat > ' + block['file'] if block['file'] else 'python -'} <<'END'\n{block['code']}END\n"
    return block["code"] if block["kind"] == "sh" else ":\n"


def _drawn(work: Path, name: str) -> Path:
    if len(found := list(work.rglob(name))) != 1:
        raise RuntimeError(f"the commands should write one {name}, and wrote {len(found)}.")
    return found[0]


def _with_few_colours(path: Path) -> Image.Image:
    """Such a PNG is a third of the size. Its background stays white."""
    image = Image.open(path).convert("RGB").quantize(255, Image.Quantize.FASTOCTREE)
    image.putpalette([255 if value > 250 else value for value in image.getpalette()])
    return image


def renew(page: Path) -> None:
    """Rewrite the page and its pictures."""
    with tempfile.TemporaryDirectory() as folder:
        followed = follow(page, Path(folder), slow=page != README)  # whose slow blocks install the package
        for picture, drawn in followed.pictures.items():
            if picture.suffix == ".png":
                _with_few_colours(drawn).save(picture, optimize=True)
            else:
                shutil.copyfile(drawn, picture)
    page.write_text(followed.text, encoding="utf-8", newline="\n")


if __name__ == "__main__":
    subprocess.run([sys.executable, "-m", "gpopinf.kernels"], check=True)  # so that no guide says it is compiling
    for guide in [DOCS / "guides" / f"{name}.md" for name in sys.argv[1:]] or [README, *GUIDES]:
        print(guide.name, flush=True)
        renew(guide)
