"""python -m benchmarks [NAME...], where a name is a module or one function of it, such as jobs.from_s3."""

import os
import platform
import re
import subprocess
import sys
from pathlib import Path

MODULES = (
    *("metrics", "jobs", "released", "audit", "driver", "scale", "memory", "verdicts", "duplicates", "originals"),
    *("shards", "many_workers", "similarity", "review", "data_sets", "models", "others"),
)

os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

processor = Path("/proc/cpuinfo")
model = re.search("model name.*: (.*)", processor.read_text()) if processor.exists() else None
print(f"{model[1] if model else platform.processor()}, {os.cpu_count()} cores, Python {platform.python_version()}")
failed = False
for wanted in sys.argv[1:] or MODULES:
    module, _, chosen = wanted.partition(".")
    source = Path(__file__).with_name(f"{module}.py").read_text()
    for function in [chosen] if chosen else re.findall(r"^def ([a-z]\w*)\(\)", source, re.MULTILINE):
        script = f"from benchmarks.{module} import {function}; {function}()"
        failed |= bool(subprocess.run([sys.executable, "-c", script], check=False).returncode)
sys.exit(failed)
