"""One of two ranks. Five pairs are shared out 3 to 2, and then 5 to 0."""

import sys
from pathlib import Path

import torch
from samples import textured_pair
from subjects import METRIC_SUBJECTS

if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    torch.distributed.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=2)
    torch.manual_seed(0)
    test, reference = textured_pair(5, 3, 64, 64)
    results = {subject.name: [] for subject in METRIC_SUBJECTS}
    for subject in METRIC_SUBJECTS:
        for cut in (3, 5):
            metric = subject.kind()
            for row in range(cut) if rank == 0 else range(cut, 5):
                metric.update(test[row : row + 1], reference[row : row + 1])
            results[subject.name].append(metric.compute())
    torch.save((test, reference, results), folder / f"{rank}.pt")
    torch.distributed.destroy_process_group()
