"""The HVS simulator of HoloQA (section IV-A): from luminance to band responses in multiples of the threshold."""

from collections.abc import Sequence
from functools import partial

from torch import Tensor, nn

from xrqa_torch.vision.csf import ContrastSensitivity
from xrqa_torch.vision.display import DEFAULT_DISPLAY, Display, DisplayLike, is_foveated
from xrqa_torch.vision.geometry import Geometry
from xrqa_torch.vision.pyramid import LaplacianPyramid, band_frequency
from xrqa_torch.vision.strips import in_strips
from xrqa_torch.vision.temporal import PEAK_HZ, TemporalChannels
from xrqa_torch.vision.windows import Windows

DARKEST_ADAPTATION = 0.1
HIGHEST_CONTRAST = 1000.0

Places = list[Sequence[Tensor]]
History = tuple[Sequence[Tensor], Sequence[Tensor]]
"""The luminance of the test and of the reference before a chunk, in consecutive pieces [B, T, H, W]."""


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

    def _place(self, band: int, like: Tensor, frame_size: tuple[int, int], gaze: Tensor | None) -> Sequence[Tensor]:
        if self.foveated:
            ppd, eccentricity = self.geometry(like, frame_size, gaze)
        else:
            ppd, eccentricity = like.new_full((), self.display.ppd), like.new_zeros(())
        return in_strips(lambda *x: tuple(self.csf.place(*x[::-1])), eccentricity, ppd * band_frequency(band))

    def places(self, bands: range, like: Tensor, frame_size: tuple[int, int], gaze: Tensor | None) -> Places:
        """The CSF's share of the work that holds while the gaze does. `like` has the type and the device."""
        sizes = ([-(-side // 2**band) for side in frame_size] for band in bands)
        return [
            self._place(band, like.new_empty(()).expand(size), frame_size, gaze)
            for band, size in zip(bands, sizes, strict=True)
        ]

    def _sensitivity(self, band: int, adaptation: Tensor, place: Sequence[Tensor]) -> Tensor:
        return self.csf.at(adaptation, place).mul_(band_gain(band)).transpose(0, 1)

    def sensitivity(self, band: int, adaptation: Tensor, frame_size: tuple[int, int], gaze: Tensor | None) -> Tensor:
        """[B, channels, T, h, w] response per unit of contrast, for adapting luminance [B, T, h, w]."""
        return self._sensitivity(band, adaptation, self._place(band, adaptation, frame_size, gaze))

    def _respond(self, band: int, test: Tensor, reference: Tensor, low: Tensor, *place: Tensor) -> tuple[Tensor, ...]:
        adaptation = low.clamp(min=DARKEST_ADAPTATION)
        sensitivity = self._sensitivity(band, adaptation[:, 0], place)
        return tuple((x / adaptation).clamp_(max=HIGHEST_CONTRAST).mul_(sensitivity) for x in (test, reference))

    def respond(
        self,
        test: Tensor,
        reference: Tensor,
        bands: range,
        frame_size: tuple[int, int],
        gaze: Tensor | None,
        places: Places | None = None,
    ) -> list[tuple[Tensor, Tensor]]:
        """The responses of `bands`, from the temporal channels [B, channels, T, h, w] at the first one's size."""
        places = places or self.places(bands, test, frame_size, gaze)
        levels = zip(bands, self.pyramid(test, len(bands)), self.pyramid(reference, len(bands)), places, strict=True)
        return [
            in_strips(partial(self._respond, band), t.band, r.band, r.low[:, :1], *place)
            for band, t, r, place in levels
        ]

    def forward(
        self,
        test: Tensor,
        reference: Tensor,
        bands: int = 3,
        gaze: Tensor | None = None,
        context: int = 0,
        windows: Windows | None = None,
        places: Places | None = None,
        history: History = ((), ()),
    ) -> list[tuple[Tensor, Tensor]]:
        """Luminance [B, context + T, H, W] in cd/m² to the (test, reference) responses of each band.

        Responses are [B, channels, T, h, w], with the slow channel first; stills have no fast one. The first `context`
        frames only feed the temporal filters. `gaze` is (x, y) in frame pixels and broadcasts to [B, T, 2].

        `windows` are cut after the temporal filters, so that their own movement is no flicker. Each is then a frame.
        `places` saves work, if it is at hand for this gaze. `history` is further context.
        """
        test, reference = self.temporal(test, context, history[0]), self.temporal(reference, context, history[1])
        if windows is not None:
            test, reference = windows.cut(test), windows.cut(reference)
        return self.respond(test, reference, range(bands), (test.shape[-2], test.shape[-1]), gaze, places)
