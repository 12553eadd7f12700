"""Write api.md from the signatures and the first paragraphs of the docstrings."""

import importlib
import inspect
import re
from pathlib import Path

MODULES = ["gpdask", *(f"gpdask.{n}" for n in ("kernels", "pinn", "priors", "linalg", "plot"))]
INTRODUCTION = """# API reference

These names are public, with the `gpdask` accessor of a DataArray and the modules of
[`gpdask.compat`](inversion.md#programs-written-for-other-libraries). `help()` on any of them gives
its formulas and parameters.
"""


def entry(name, item, indent=""):
    try:
        parameters = [p for p in inspect.signature(item).parameters.values() if p.name != "self"]
    except ValueError:
        parameters = []
    call = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    summary = " ".join((inspect.getdoc(item) or "").split("\n\n")[0].split()).replace("``", "`")
    return f"{indent}- **`{name}`**`{call}`<br>{re.sub('::?$', '.', summary)}"


def methods(item, shown):
    """A class's public methods, but for those listed under a class before it."""
    for name, member in inspect.getmembers(item, inspect.isfunction):
        own = member.__module__.startswith("gpdask") and not name.endswith("_request")
        if own and name[0] != "_" and member not in shown and member.__doc__:
            shown.add(member)
            yield entry(f".{name}", member, "  ")


def render():
    lines, shown = [INTRODUCTION], set()
    for module in map(importlib.import_module, MODULES):
        lines += [f"## `{module.__name__}`\n"]
        items = {name: getattr(module, name) for name in module.__all__}
        bases = {base for item in items.values() for base in getattr(item, "__mro__", ())[1:]}
        for name, item in sorted(items.items(), key=lambda pair: pair[1] not in bases):
            if not inspect.ismodule(item):
                lines += [
                    entry(name, item),
                    *(methods(item, shown) if isinstance(item, type) else ()),
                ]
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(render(), "utf-8")
