"""A reference and its tests, open, aligned, and read in one pass."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from xrqa_torch import __version__
from xrqa_torch.errors import InputError, warn
from xrqa_torch.files import PathLike
from xrqa_torch.functional.conditions import Conditions
from xrqa_torch.functional.inputs import gaze_for, warn_of_odd_gaze
from xrqa_torch.functional.regions import track_file
from xrqa_torch.functional.scorers import Chunk, Company, Viewing
from xrqa_torch.media.alignment import Alignment
from xrqa_torch.media.clip import Clip
from xrqa_torch.media.frame import Frame
from xrqa_torch.media.lockstep import check_pair, check_size, read_together
from xrqa_torch.media.reading import open_clip
from xrqa_torch.regions.track import Track

RESULT_VERSION = 1
_CHUNK_FRAMES = 4

Progress = Callable[[int, int | None], None]


@dataclass
class Opened:
    """Without a reference, the one test is its own. `frames` counts those that have been read.

    `problems` has what went wrong with a test, by its place among those that were asked for; `tests` has the others.
    """

    tests: dict[int, Clip]
    reference: Clip
    companions: dict[str, Clip]
    viewing: Viewing
    conditions: Conditions
    track: Track | None
    problems: dict[int, InputError]
    company: Company = field(default_factory=Company)
    frames: int = 0

    def viewing_of(self, place: int) -> Viewing:
        return replace(self.viewing, test=self.tests[place], company=self.company, place=list(self.tests).index(place))

    def _gaze(self) -> Tensor | None:
        gaze, track = self.conditions.gaze, self.track
        if gaze is None:
            return None
        if track is not None and track.windows is not None and gaze.shape[1] not in (1, len(track.boxes)):
            raise InputError(
                f"{self.reference.path}: has {len(track.boxes)} boxes, but the gaze has {gaze.shape[1]} points"
            )
        moved = gaze if track is None else track.move_gaze(gaze)
        return moved if moved is None else moved.to(self.viewing.device)

    def _cropped(self, frames: list[Frame]) -> list[Frame]:
        return frames if self.track is None else [frame.crop(*self.track.area) for frame in frames]

    def _decoded(self) -> Generator[tuple[list[Frame], dict[Any, list[Frame]]], None, None]:
        """The reference's frames, and the others' by their place or name. A still companion lasts for ever."""
        stills = {name: self._cropped([next(clip.frames)]) for name, clip in self.companions.items() if not clip.fps}
        others: dict[Any, Clip] = {place: clip for place, clip in self.tests.items() if clip is not self.reference}
        others |= {name: clip for name, clip in self.companions.items() if clip.fps}
        trim = self.conditions.alignment.trim
        with closing(read_together(self.reference, list(others.values()), _CHUNK_FRAMES, trim)) as decoded:
            for theirs, ours in decoded:
                found = {name: still * len(theirs) for name, still in stills.items()}
                for key, frames in zip(others, ours, strict=True):
                    if not isinstance(frames, InputError):
                        found[key] = self._cropped(frames)
                    elif key in self.companions:
                        raise frames
                    else:
                        self.problems[key] = frames
                if theirs:
                    yield self._cropped(theirs), found
                # Hand the frames back to the decoders before they fill the next chunk.
                for held in (theirs, *ours, *found.values(), self.company.tests):
                    if isinstance(held, list):
                        held.clear()

    def _check_lengths(self, frames: int, points: int) -> None:
        """The boxes and the gaze are for the whole reference, of which trimming may leave a part unread."""
        unread = self.conditions.alignment.trim
        if self.track is not None and not (unread and len(self.track.boxes) > frames):
            self.track.check_length(self.reference.path, frames)
        if points not in (1, frames) and not (unread and points > frames):
            raise InputError(
                f"{self.reference.path}: has {frames} frames, but the gaze has {points} points; fill in any blinks"
            )

    def all_chunks(self, progress: Progress | None = None) -> Generator[dict[int, Chunk], None, None]:
        """The next frames of each test that has not failed."""
        gaze, skipped = self._gaze(), max(0, -self.conditions.alignment.offset)
        points = 1 if gaze is None else gaze.shape[1]
        lengths = points, 1 if self.track is None else len(self.track.boxes)
        with closing(self._decoded()) as decoded:
            for theirs, found in decoded:
                start, self.frames = skipped + self.frames, self.frames + len(theirs)
                stop = start + len(theirs)
                # Past the end of the gaze or the boxes, frames are only counted, for the message.
                if all(length == 1 or stop <= length for length in lengths):
                    windows = self.track.windows.part(start, stop) if self.track and self.track.windows else None
                    shared = gaze_for(gaze, start, stop), self.viewing.device, windows
                    companions = {name: found[name] for name in self.companions}
                    # The reference stands in for a test that has failed, so that the others keep their places.
                    tests = {place: found.get(place, theirs) for place in self.tests}
                    self.company.tests, self.company.measured = list(tests.values()), {}
                    yield {p: Chunk(x, theirs, *shared, companions) for p, x in tests.items() if p not in self.problems}
                if progress:
                    progress(self.frames, self.reference.expected_frames)
        if self.tests.keys() - self.problems.keys():
            self._check_lengths(skipped + self.frames, points)

    def chunks(self, progress: Progress | None = None) -> Generator[Chunk, None, None]:
        """Those of the only test."""
        with closing(self.all_chunks(progress)) as chunks:
            for chunk in chunks:
                yield from chunk.values()
        for problem in self.problems.values():
            raise problem

    def settings(self, place: int) -> dict[str, Any]:
        test = self.tests[place]
        return {
            "format_version": RESULT_VERSION,
            "xrqa_version": __version__,
            "size": [test.width, test.height],
            "fps": self.viewing.fps,
            "test": test.details,
            "reference": None if test is self.reference else self.reference.details,
            "boxes": self.track and self.track.settings(),
        }


def _warn_of_timelines(test: Clip, reference: Clip, alignment: Alignment) -> None:
    ours, theirs = (clip.details.get("first_frame") for clip in (test, reference))
    if None not in (ours, theirs) and ours != theirs and not alignment.offset:
        warn(f"{test.path}: its frame {ours} is paired with frame {theirs} of {reference.path}; --offset moves it")
    if reference.details.get("variable_rate") and not alignment.resample:
        warn(f"{reference.path}: has a variable rate, but is taken as {reference.fps:.5g} fps; see --resample")


@contextmanager
def open_together(
    tests: Sequence[PathLike], reference: PathLike | None, conditions: Conditions, eye: int
) -> Iterator[Opened]:
    recipe, alignment, assume = conditions.recipe, conditions.alignment, replace(conditions.assume, eye=eye)
    with ExitStack() as files:
        source = tests[0] if reference is None else reference
        theirs = files.enter_context(open_clip(source, assume))
        ours, problems, companions = {0: theirs} if reference is None else {}, {}, {}
        if reference is not None:
            theirs = alignment.reference(
                theirs, recipe.region is not None or (conditions.gaze is not None and conditions.gaze.shape[1] > 1)
            )
            for place, test in enumerate(tests):
                try:
                    check_pair(clip := alignment.test(files.enter_context(open_clip(test, assume)), theirs), theirs)
                    ours[place] = clip
                    _warn_of_timelines(clip, theirs, alignment)
                except InputError as error:
                    problems[place] = error
        for name, path in conditions.companions.items():
            clip = files.enter_context(open_clip(path, assume))
            # What is displayed goes with the test, and the others with the reference. A map may be small.
            own = alignment if name == "displayed" else replace(alignment, offset=max(0, -alignment.offset))
            own = replace(own, resize="bilinear") if name == "saliency" else own
            companions[name] = own.test(clip, theirs) if clip.fps else own.sized(clip, theirs)
            (check_pair if clip.fps else check_size)(companions[name], theirs)
        warn_of_odd_gaze(conditions.gaze, theirs.height, theirs.width, recipe.display)
        track = track_file(source, recipe.region, assume, conditions.device) if recipe.region and ours else None
        left, top, right, bottom = track.area if track else (0, 0, theirs.width, theirs.height)
        area = bottom - top, right - left
        viewing = Viewing(
            area,
            track.size if track else area,
            theirs.fps,
            recipe,
            conditions.gaze is not None,
            conditions.device,
            conditions.engine,
        )
        yield Opened(ours, theirs, companions, viewing, conditions, track, problems, Company(len(ours)))


@contextmanager
def open_pair(test: PathLike, reference: PathLike, conditions: Conditions) -> Iterator[Opened]:
    with open_together([test], reference, conditions, conditions.eyes[0]) as opened:
        for problem in opened.problems.values():
            raise problem
        yield opened
