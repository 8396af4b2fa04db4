"""Running etaloop as if on Windows."""

import os
import shutil
from pathlib import Path


def as_on_windows(folder, env=os.environ):
    """An environment in which Python, and every Python that it starts, is disguised by windows_site.py."""
    site = folder / "windows-site"
    site.mkdir(exist_ok=True)
    shutil.copy(Path(__file__).with_name("windows_site.py"), site / "sitecustomize.py")
    return {
        **env,
        "PYTHONPATH": os.pathsep.join(filter(None, [str(site), env.get("PYTHONPATH")])),
        "PYTHONIOENCODING": "cp1252",
        "PYTHONWARNDEFAULTENCODING": "1",
    }
