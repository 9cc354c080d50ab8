"""Put the workflow into the wheel, as `spde2/pipeline/`, for `spde2 reproduce`."""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class PipelineHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        # An editable install runs the checkout's own workflow; a copy would go stale.
        if version == "editable":
            return
        root = Path(self.root)
        for pattern in ("Snakefile", "config.yaml", "envs/*", "profiles/*/*", "workflow/**/*"):
            for path in root.glob(pattern):
                name = path.relative_to(root).as_posix()
                if (
                    path.is_file()
                    and not name.startswith("workflow/lib/")
                    and path.suffix != ".pyc"
                ):
                    build_data["force_include"][str(path)] = f"spde2/pipeline/{name}"
