"""Seconds from the command to its first output, beside importing PyTorch alone.

python benchmarks/start.py
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from clips import make_set
from common import hardware, print_table


def seconds(*arguments: object) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True)
    return time.perf_counter() - start


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        reference, test = make_set(Path(scratch), 8, size=(256, 256))
        os.environ["NUMBA_CACHE_DIR"] = str(Path(scratch, "kernels"))
        score = "-m", "xrqa_torch", "score", test, "--ref", reference
        times = {"A first score, cold cache": seconds(*score)}
        commands = {
            "A first score, warm cache": score,
            "xrqa --help": ("-m", "xrqa_torch", "--help"),
            "import torch": ("-c", "import torch"),
        }
        times |= {name: median(seconds(*command) for _ in range(3)) for name, command in commands.items()}
    print(hardware())
    print_table(
        ("", "Seconds", "× import torch"),
        [(name, f"{x:.1f}", f"{x / times['import torch']:.2f}") for name, x in times.items()],
    )
