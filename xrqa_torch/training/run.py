"""One training run, from its settings to the model file."""

import logging
import os
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from lightning.pytorch.plugins import TorchSyncBatchNorm
from omegaconf import OmegaConf
from timm.layers import convert_sync_batchnorm
from torch import nn

from xrqa_torch import __version__
from xrqa_torch.errors import InputError, InputWarning, check_counts, warn
from xrqa_torch.files import PathLike, json_text, write_text
from xrqa_torch.media.tables import column_key, write_table
from xrqa_torch.models.trained import save_trained
from xrqa_torch.training.checkpoints import BestEpoch, SafeCheckpointIO
from xrqa_torch.training.config import Builder, compose, expand
from xrqa_torch.training.task import RatedTask, Task

RESULTS_VERSION = 1
# These may change when a run is resumed. The data's files may move, as long as its rows stay.
_FREE = {"workers", "memory_mb", "manifest", "folder", "database", "cache", "feature_folder", "device", "unlabelled"}

Report = Callable[[str], None]


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Its hints are about code that the user did not write."""
    logs = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [log.level for log in logs]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        warnings.filterwarnings("always", category=InputWarning)
        for log in logs:
            log.setLevel(logging.ERROR)
        try:
            yield
        finally:
            for log, level in zip(logs, levels, strict=True):
                log.setLevel(level)


class _SyncBatchNorm(TorchSyncBatchNorm):
    """PyTorch's conversion drops the activations that timm fuses with its batch norms."""

    def apply(self, model: nn.Module) -> nn.Module:
        return convert_sync_batchnorm(model)

    def revert(self, model: nn.Module) -> nn.Module:
        """So would Lightning's way back, and in evaluation the two kinds are the same."""
        return model


def _check_folder(out: Path, resume: bool) -> None:
    if out.is_file():
        raise InputError(f"{out}: is a file, and out must be a folder")
    if (out / "model.safetensors").exists() and not (out / "last.ckpt").exists():
        raise InputError(f"{out}: holds a run already, with no last.ckpt to go on from; choose another out")
    if not resume and (out / "last.ckpt").exists():
        raise InputError(f"{out}: holds a run already; add resume=true to go on with it, or choose another out")


def _make_trainer(settings: dict[str, Any], out: Path, best_epoch: BestEpoch) -> Trainer:
    check_counts(**{"trainer.max_epochs": settings["max_epochs"] or 0})
    if "16-true" in str(settings.get("precision")):
        raise InputError("trainer.precision: the weights must stay in 32 bits; use bf16-mixed or 16-mixed")
    try:
        return Builder(settings)(
            default_root_dir=out,
            logger=[CSVLogger(out, "logs"), TensorBoardLogger(out, "tensorboard", default_hp_metric=False)],
            callbacks=[best_epoch],
            plugins=[SafeCheckpointIO(), *([_SyncBatchNorm()] if settings.get("sync_batchnorm") else [])],
            enable_checkpointing=False,
            # The data modules share out their rows themselves, anew for each epoch.
            use_distributed_sampler=False,
            reload_dataloaders_every_n_epochs=1,
            num_sanity_val_steps=0,
        )
    except MisconfigurationException as error:
        raise InputError(f"trainer: {' '.join(str(error).split())}") from None


def _write_predictions(path: Path, task: RatedTask) -> None:
    """The test rows with their scores, for `xrqa evaluate`."""
    table, scores = task.data.table, task.test_scores()
    kept = {name: table.portable(name) for name in table.names if column_key(name) != task.system}
    rows = ([*(cells[row] for cells in kept.values()), score] for row, score in scores.items())
    write_table(path, [*kept, task.system], rows)


def _run(config: dict[str, Any], report: Report) -> dict[str, Any]:
    started, out, seed = time.monotonic(), Path(config["out"]), config["seed"]
    check_counts(0, seed=seed)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        data = Builder(config["data"])(seed=seed)
        data.report = report
        optimizer, schedule = (Builder(config[group]) for group in ("optimizer", "schedule"))
        task: Task = Builder(config["model"])(data=data, optimizer=optimizer, schedule=schedule)
    identity = {key: config[key] for key in ("seed", "model", "optimizer", "schedule")}
    identity["data"] = {key: value for key, value in config["data"].items() if key not in _FREE}
    checkpoint = out / "last.ckpt"
    best_epoch = BestEpoch(
        checkpoint, identity | {"rows": data.fingerprint(), "network": task.product_settings()}, report
    )
    if resuming := checkpoint.exists():
        best_epoch.restore()
    trainer = _make_trainer(config["trainer"], out, best_epoch)
    if trainer.is_global_zero:
        write_text(out / "config.yaml", OmegaConf.to_yaml(config))
        report(f"{'resuming' if resuming else 'training'} in {out}, on {data.describe()}")

    def test() -> dict[str, float] | None:
        if not data.split.test:
            return None
        trainer.test(task, datamodule=data, verbose=False)
        return task.latest["test"]

    before = {"test_untrained": test()} if config["test_untrained"] else {}
    trainer.fit(task, datamodule=data, ckpt_path=checkpoint if resuming else None, weights_only=True)
    if not (best := best_epoch.best):
        raise InputError(f"no epoch had a validation {task.monitor}: none was validated, or its scores were constant")
    if isinstance(task, RatedTask) and best["figures"]["srcc"] <= 0:
        warn(f"{out}: even the best epoch ranks the validation rows no better than chance; train it for longer")
    task.product().load_state_dict(best["weights"])
    task.finish(best["results"])
    contents = {name: sorted({data.contents[row] for row in rows}) for name, rows in data.split._asdict().items()}
    details = {"xrqa_version": __version__, "experiment": config["experiment"], "seed": seed, "data": data.describe()}
    details |= {"epoch": best["epoch"], "val": best["figures"], "test": test()} | before
    model = out / "model.safetensors"
    results = {"format_version": RESULTS_VERSION, "model": str(model), **details, "contents": contents}
    results |= {"seconds": time.monotonic() - started, "rank": trainer.global_rank}
    if trainer.is_global_zero:
        save_trained(model, task.system, task.product_settings(), task.product().state_dict(), task.scale, details)
        write_text(out / "results.json", json_text(results) + "\n")
        if isinstance(task, RatedTask) and data.split.test:
            _write_predictions(out / "test_scores.csv", task)
    trainer.strategy.barrier()
    return results


def train(
    overrides: Sequence[str],
    *,
    multirun: bool = False,
    config_dir: PathLike | None = None,
    report: Report | None = None,
) -> list[dict[str, Any]]:
    """What `xrqa train` does. It gives each job's results, as they are in its `results.json`.

    Args:
        overrides: Such as `["experiment=coniqa", "data.manifest=my.csv"]`.
        multirun: Whether `key=a,b` makes a job for each value. Job n then runs in the sub-folder n of `out`.
        config_dir: A folder of your own experiments and groups.
        report: Called with a line of progress after each epoch.
    """
    folder = None if config_dir is None else Path(config_dir)
    configs = [compose(job, folder) for job in expand(overrides, multirun)]
    # The processes that Lightning starts run the command again, and must arrive at the same folder.
    stamp = time.strftime("%Y-%m-%d_%H-%M-%S")
    stamp = os.environ.get("XRQA_STARTED", stamp) if "LOCAL_RANK" in os.environ else stamp
    os.environ["XRQA_STARTED"] = stamp
    for number, config in enumerate(configs):
        if config["resume"] and config["out"] is None:
            raise InputError("resume=true needs out=FOLDER, the folder of the run")
        out = Path("runs", config["experiment"], stamp) if config["out"] is None else Path(str(config["out"]))
        config["out"] = str(out / str(number) if multirun else out)
        _check_folder(Path(config["out"]), config["resume"])
    with _quiet_lightning():
        return [_run(config, report or (lambda line: None)) for config in configs]
