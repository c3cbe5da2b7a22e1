"""The HVS simulator of HoloQA (section IV-A): from luminance to band responses in multiples of the threshold."""

from torch import Tensor, nn

from xrqa_torch.vision.csf import ContrastSensitivity
from xrqa_torch.vision.display import DEFAULT_DISPLAY, Display, DisplayLike, is_foveated
from xrqa_torch.vision.geometry import Geometry
from xrqa_torch.vision.pyramid import LaplacianPyramid, band_frequency
from xrqa_torch.vision.temporal import PEAK_HZ, TemporalChannels
from xrqa_torch.vision.windows import Windows

DARKEST_ADAPTATION = 0.1
HIGHEST_CONTRAST = 1000.0


def band_gain(band: int) -> float:
    """FovVideoVDP's calibration of the CSF, doubled for the bands that the pyramid passes at half amplitude."""
    return 10 ** (16.2596 / 20) * (1 if band == 0 else 2)


class HVSSimulator(nn.Module):
    """Temporal channels, Laplacian bands, local contrast and the CSF, for a test and its reference.

    Args:
        display: A preset's name, a file or a `Display`.
        fps: Frames per second, or None to take every frame as a still image.
        foveated: Whether sensitivity falls away from the gaze; by default the display's choice.
    """

    def __init__(
        self, display: DisplayLike = DEFAULT_DISPLAY, fps: float | None = None, foveated: bool | None = None
    ) -> None:
        super().__init__()
        self.display = Display.load(display)
        self.foveated = is_foveated(self.display, foveated)
        self.temporal = TemporalChannels(fps)
        self.pyramid = LaplacianPyramid()
        self.geometry = Geometry(self.display)
        self.csf = ContrastSensitivity(PEAK_HZ[: len(self.temporal.taps)])

    def sensitivity(self, band: int, adaptation: Tensor, frame_size: tuple[int, int], gaze: Tensor | None) -> Tensor:
        """[B, channels, T, h, w] response per unit of contrast, for adapting luminance [B, T, h, w]."""
        if self.foveated:
            ppd, eccentricity = self.geometry(adaptation, frame_size, gaze)
        else:
            ppd, eccentricity = adaptation.new_full((), self.display.ppd), adaptation.new_zeros(())
        return self.csf(ppd * band_frequency(band), adaptation, eccentricity).transpose(0, 1) * band_gain(band)

    def respond(
        self, test: Tensor, reference: Tensor, bands: range, frame_size: tuple[int, int], gaze: Tensor | None
    ) -> list[tuple[Tensor, Tensor]]:
        """The responses of `bands`, from the temporal channels [B, channels, T, h, w] at the first one's size."""
        responses = []
        for band, *levels in zip(
            bands, self.pyramid(test, len(bands)), self.pyramid(reference, len(bands)), strict=True
        ):
            adaptation = levels[1].low[:, :1].clamp(min=DARKEST_ADAPTATION)
            sensitivity = self.sensitivity(band, adaptation[:, 0], frame_size, gaze)
            t, r = ((level.band / adaptation).clamp(max=HIGHEST_CONTRAST) * sensitivity for level in levels)
            responses.append((t, r))
        return responses

    def forward(
        self,
        test: Tensor,
        reference: Tensor,
        bands: int = 3,
        gaze: Tensor | None = None,
        context: int = 0,
        windows: Windows | None = None,
    ) -> list[tuple[Tensor, Tensor]]:
        """Luminance [B, context + T, H, W] in cd/m² to the (test, reference) responses of each band.

        Responses are [B, channels, T, h, w], with the slow channel first; stills have no fast one. The first `context`
        frames only feed the temporal filters. `gaze` is (x, y) in frame pixels and broadcasts to [B, T, 2].

        `windows` are cut after the temporal filters, so that their own movement is no flicker. Each is then a frame.
        """
        test, reference = (self.temporal(x, context) for x in (test, reference))
        if windows is not None:
            test, reference = windows.cut(test), windows.cut(reference)
        return self.respond(test, reference, range(bands), (test.shape[-2], test.shape[-1]), gaze)
