"""CFIQA and ARIQA with real weights: their properties, and whether their heads learn.

python benchmarks/superimposed.py properties DATA/photos DATA/panoramas
python benchmarks/superimposed.py live DATA/live/labels.csv OUT BACKBONE SPLITS
python benchmarks/superimposed.py model-labelled DATA/photos DATA/panoramas OUT
"""

import sys
from pathlib import Path
from statistics import fmean

import torch
from common import print_table, report, unseen_agreement

from xrqa_torch.evaluation import agreement, ar_set
from xrqa_torch.functional import ariqa, baseline, cfiqa, cfiqa_layers
from xrqa_torch.media.reading import images_in, read_image
from xrqa_torch.media.tables import write_table
from xrqa_torch.simulation import Superposition, viewport
from xrqa_torch.training import train

SIZE = 450, 720
MIX = Superposition()


@torch.no_grad()
def properties(photos: str, panoramas: str) -> None:
    """The Baseline on VGG-16. Each photograph meets one other, and one panorama."""
    images = [ar_set.filling(path, SIZE) for path in images_in(photos)]
    views = [viewport(read_image(path)[None], SIZE) for path in images_in(panoramas)]
    held: dict[str, list[bool]] = {}
    for first, second in zip(images[::2], images[1::2], strict=True):
        scores = torch.cat([cfiqa_layers(MIX(first, second, x), first, second) for x in ar_set.MIXING_VALUES])
        steps = scores.diff(dim=0)
        held.setdefault("A layer gains with its mixing value", []).extend(
            [(steps[:, 0] < 0).all(), (steps[:, 1] > 0).all()]
        )
        swapped = cfiqa_layers(MIX(second, first, 1 - ar_set.MIXING_VALUES[0]), second, first)
        held.setdefault("Swapping the layers swaps the scores", []).append(
            torch.allclose(swapped[0].flip(0), scores[0], 1e-4)
        )
    for index, image in enumerate(images):
        view = views[index % len(views)]
        plain = view.mean((2, 3), keepdim=True).expand_as(view)
        verdict = {
            name: ariqa(MIX(distort(image), view, 0.58), image, view)
            for name, distort in ar_set.DISTORTIONS.items()
            if not name.startswith("gamma")
        }
        for name, (light, heavy) in {"JPEG": ("jpeg_7", "jpeg_3"), "scaling": ("scaling_5", "scaling_10")}.items():
            held.setdefault(f"Heavier {name} is worse", []).append(verdict["none"] < verdict[light] < verdict[heavy])
        held.setdefault("A busy background costs more", []).append(
            verdict["none"] > ariqa(MIX(image, plain, 0.58), image, plain)
        )
    print_table(("Property", "Holds in"), [(name, f"{sum(map(bool, x))} of {len(x)}") for name, x in held.items()])


def live(manifest: str, out: str, backbone: str, splits: str) -> None:
    common = ["experiment=cfiqa_cpu", f"data.manifest={manifest}", "data.pairing=scenes", "data.batch_size=64"]
    common += [f"model.features.backbone={backbone}", "data.flip=0"]
    runs = train([*common, f"data.fold=range({splits})", f"out={out}", "resume=true"], multirun=True, report=report)
    rows = []
    for fold, run in enumerate(runs):
        untrained = unseen_agreement(manifest, run["contents"]["test"], lambda *x: cfiqa(*x, backbone=backbone))
        rows.append((fold, untrained, run["test"]["srcc"]))
    rows.append(("Mean", *(fmean(row[column] for row in rows) for column in (1, 2))))
    print_table(("Split", "Baseline", "Trained"), [(name, f"{a:.3f}", f"{b:.3f}") for name, a, b in rows])


def model_labelled(photos: str, panoramas: str, out: str) -> None:
    """The labels are HaarPSI's scores against the reference. No person rated these images."""
    images, folder, size, rows = images_in(photos), Path(out), (224, 224), []
    sets = {
        "cfiqa": ar_set.confusion_rows(images, folder / "cfiqa", size, [0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8], MIX, 0),
        "ariqa": ar_set.scene_rows(images, images_in(panoramas), folder / "ariqa", size, (), MIX, 0, 90),
    }
    for system, made in sets.items():
        table, root = list(made), folder / system

        def pictures(row: dict, *names: str, root: Path = root) -> list[torch.Tensor]:
            return [read_image(root / row[name])[None] for name in names]

        for row in table:
            row["model_label"] = float(baseline(*pictures(row, "test", "reference"), "haarpsi"))
        write_table(root / "labelled.csv", list(table[0]), (list(row.values()) for row in table))
        labels = ["data.label=model_label", "data.worst=0", "data.best=1", f"data.manifest={root}/labelled.csv"]
        more = ["data.repeats=10"] * (system == "cfiqa")
        (run,) = train([f"experiment={system}_cpu", *labels, *more, f"out={root}/run", "resume=true"], report=report)
        unseen = [row for row in table if row["content"] in run["contents"]["test"]]
        metric, names = (
            (cfiqa, ("test", "reference")) if system == "cfiqa" else (ariqa, ("test", "reference", "background"))
        )
        scores = [float(metric(*pictures(row, *names), backbone="alexnet")) for row in unseen]
        untrained = agreement(scores, [row["model_label"] for row in unseen]).srcc
        rows.append((system.upper(), len(table), f"{untrained:.3f}", f"{run['test']['srcc']:.3f}"))
    print_table(("Trainer", "Rows", "Baseline", "Trained"), rows)


if __name__ == "__main__":
    {"properties": properties, "live": live, "model-labelled": model_labelled}[sys.argv[1]](*sys.argv[2:])
