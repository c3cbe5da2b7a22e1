"""Errors of the pixel values: MSE, MAE, RMSE, PSNR and the cosine."""

from xrqa_torch.functional.baselines.libraries import from_piq, from_torchmetrics
from xrqa_torch.functional.registry import register_metric

register_metric(
    "mse",
    summary="Mean squared error of RGB",
    higher_is_better=False,
    lowest=0,
    highest=1,
    **from_torchmetrics("mean_squared_error"),
)
register_metric(
    "mae",
    summary="Mean absolute error of RGB",
    higher_is_better=False,
    lowest=0,
    highest=1,
    **from_torchmetrics("mean_absolute_error"),
)
register_metric(
    "rmse",
    summary="Root of the MSE",
    higher_is_better=False,
    lowest=0,
    highest=1,
    **from_torchmetrics("mean_squared_error", squared=False),
)
register_metric("psnr", summary="PSNR of RGB, in dB", higher_is_better=True, lowest=0, highest=80, **from_piq("psnr"))
register_metric(
    "psnr_y",
    summary="PSNR of BT.601 luma, in dB",
    higher_is_better=True,
    lowest=0,
    highest=80,
    **from_piq("psnr", convert_to_greyscale=True),
)
register_metric(
    "cosine",
    summary="Cosine of the angle between the images",
    higher_is_better=True,
    lowest=0,
    highest=1,
    **from_torchmetrics("cosine_similarity"),
)
