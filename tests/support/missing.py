"""Running etaloop where some modules cannot be imported, as on a machine that lacks them."""

import os

_HIDE = """
import sys

class Missing:
    @staticmethod
    def find_spec(name, path=None, target=None):
        if name.partition(".")[0] in {names!r}:
            raise ModuleNotFoundError(f"No module named {{name!r}}", name=name)

for name in {names!r}:
    sys.modules.pop(name, None)
sys.meta_path.insert(0, Missing)
"""


def without(folder, *names, env=os.environ):
    """An environment in which Python, and every Python that it starts, lacks these top-level modules."""
    site = folder / f"without-{'-'.join(names)}"
    site.mkdir(exist_ok=True)
    (site / "sitecustomize.py").write_text(_HIDE.format(names=names))
    return {**env, "PYTHONPATH": os.pathsep.join(filter(None, [str(site), env.get("PYTHONPATH")]))}
