"""Write api.md from the public names' own docstrings: `python docs/build_api.py`."""

import inspect
from pathlib import Path

import bqfpf as bq

PAGE = Path(__file__).with_name("api.md")
# Each section holds the names of these parts of the package.
SECTIONS = {
    "Problems and [inputs](inputs.md)": ("problem", "inputs"),
    "[Solvers](solvers.md)": ("simulators",),
    "Analyses": ("api", "ask_and_tell", "upper_bound", "comparison"),
    "[Methods](methods.md)": ("methods",),
    "[Samplers](methods.md#samplers)": ("sampling",),
    "[Results](results.md)": ("report", "estimators", "analysis"),
    "[Building blocks](research.md)": ("mcmc", "gp", "learning"),
    "Errors": ("core",),
}


def public_names() -> dict[str, object]:
    """With the members of each public module in place of the module."""
    found = {}
    for name in sorted(bq.__all__, key=str.lower):
        thing = getattr(bq, name)
        if inspect.ismodule(thing):
            found |= {f"{name}.{member}": getattr(thing, member) for member in thing.__all__}
        else:
            found[name] = thing
    return found


def arguments(thing: object) -> str:
    """Those that a user must give. Results and errors are not built by hand."""
    if not (inspect.isfunction(thing) or "Args:" in inspect.getdoc(thing)):
        return ""
    parameters = inspect.signature(thing).parameters.values()
    required = [
        f"{p.name}=" if p.kind is p.KEYWORD_ONLY else p.name
        for p in parameters
        if p.default is p.empty and p.kind is not p.VAR_KEYWORD
    ]
    return f"({', '.join(required + ['…'] * (len(required) < len(parameters)))})"


def page() -> str:
    lines = [
        "# API",
        "",
        "Everything public is `bqfpf.NAME`. `help(bq.NAME)` gives its arguments and an example.",
        "`python docs/build_api.py` writes this page from the same docstrings.",
    ]
    for title, parts in SECTIONS.items():
        lines += ["", f"## {title}", "", "| Name | Purpose |", "|---|---|"]
        for name, thing in public_names().items():
            if thing.__module__.split(".")[1] in parts:
                summary = " ".join(inspect.getdoc(thing).split("\n\n")[0].split())
                lines.append(f"| `{name}{arguments(thing)}` | {summary.replace('|', '&#124;')} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
