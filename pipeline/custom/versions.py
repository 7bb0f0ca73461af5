"""Which stored version of a user's design still holds: by its files, and by trying it again.

No list of watched things can be complete, so a design is run on stored drops before its rows are
reused. That takes three calls at most. Where one gives another result than is stored, those that
are left repeat it in another process, to tell a changed design from one that is not reproducible.
"""

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np
import pyarrow as pa

from pilotcore.arrays import Real
from pipeline.custom import CHECK, CUSTOM
from pipeline.custom.code import code_key, file_digest
from pipeline.custom.trials import Answer, Trial, Trials, confirmed
from pipeline.errors import InputError
from pipeline.limits import MAX_DROPS
from pipeline.messages import say
from pipeline.store import ledgers, parts
from pipeline.store.catalog import Catalog
from pipeline.store.conflicts import agree
from pipeline.store.integrity import verify
from pipeline.study.drops import drop_from
from pipeline.study.plan import Plan, Request
from pipeline.study.revision import Revision, short_hash
from pipeline.study.settings import Config
from pipeline.worker.tasks import Context, name_of

_CALLS = 3


class Versions:
    """The versions of a command's own designs."""

    def __init__(self, plan: Plan, catalog: Catalog, context: Context) -> None:
        self._plan, self._on_cluster, asked = plan, context.on_cluster, defaultdict(list)
        for request in plan.requests:
            if custom := request.config.design.custom:
                asked[code_key(request.config.design.name, custom)].append(request)
        self._designs = {key: _Design(requests, catalog) for key, requests in asked.items()}
        self._unchecked = [key for key in asked if any(request.check for request in asked[key])]
        self._trials = Trials(context) if self._unchecked else None

    def settled(self) -> Plan:
        """Return the plan with each design at the version that holds, or at a new one."""
        series = self._take_trials(lambda design: design.valid)
        if self._trials and series:
            answers = self._trials.run(series, in_process=not self._plan.ray_enabled)
            doubts = {key: _repeats(series[key], answers[key]) for key in series}
            again = self._trials.run({key: doubts[key] for key in doubts if doubts[key]})
            for key, trials in series.items():
                self._designs[key].judge(trials, answers[key], again.get(key, []), self._on_cluster)
        current: dict[str, Request] = {}
        for design in self._designs.values():
            current |= design.settle()
        requests = [current.get(request.config.id, request) for request in self._plan.requests]
        return replace(self._plan, requests=requests)

    def check_new_rows(self) -> None:
        """Warn of designs that had no rows to be checked against, and do not give theirs again."""
        series = self._take_trials(lambda design: [request.config for request in design.requests])
        for key, answers in self._trials.run(series).items() if self._trials else ():
            if not (
                isinstance(answers[-1], str) or confirmed(zip(series[key], answers, strict=False))
            ):
                self._designs[key].warn()

    def _take_trials(self, rows_of: Callable[["_Design"], list[Config]]) -> dict[str, list[Trial]]:
        """Return trials for the unchecked designs that have such rows, which are then checked."""
        series = {
            key: self._designs[key].trials(rows_of(self._designs[key])) for key in self._unchecked
        }
        self._unchecked = [key for key in series if not series[key]]
        return {key: trials for key, trials in series.items() if trials}


def _repeats(trials: list[Trial], answers: list[Answer]) -> list[Trial]:
    """Return the calls that are left after an unexplained answer. The last repeats its trial."""
    if (
        len(answers) == _CALLS
        or isinstance(answers[-1], str)
        or confirmed(zip(trials, answers, strict=False))
    ):
        return []
    # After another drop if it came first, and first if it came after another.
    order = [trials[1], trials[0]] if len(answers) == 1 else [trials[1]]
    return [trial._replace(stored={}) for trial in order]


class _Design:
    """One function under one name, with all its settings and points."""

    def __init__(self, requests: list[Request], catalog: Catalog) -> None:
        self.requests, self._catalog, self._design = requests, catalog, requests[0].config.design
        self._digest, self._say_once = cache(file_digest), cache(say)
        self._changed = self._stored()
        verify(catalog, {config.id for config in self._changed})  # a damaged row proves nothing
        self.valid = [config for config, paths in self._changed.items() if not paths]
        self.behaviour = self.valid[0].design.revision.behaviour if self.valid else ""
        self._is_reproducible = True

    def settle(self) -> dict[str, Request]:
        """Give its requests their revisions, and return them by their ids in the plan."""
        variants: dict[str | None, dict[Revision, list[str]]] = defaultdict(dict)
        for config, paths in self._changed.items():
            variants[config.design.custom][config.design.revision] = paths
        settled = {}
        for request in self.requests:
            design = request.config.design
            plain = design.revision._replace(behaviour=self.behaviour)
            config = _at(request.config, self._revision(plain, variants[design.custom]))
            cannot_add = (
                request.save_pilots and not self._is_reproducible and self._lacks_pilots(config)
            )
            settled[request.config.id] = replace(request, config=config, adds_pilots=not cannot_add)
        self.requests = list(settled.values())
        return settled

    def _stored(self) -> dict[Config, list[str]]:
        """Return this code's stored configs, the newest first, each with its changed files."""
        catalog, found = self._catalog, {}
        inputs, times = parts.inputs_of(catalog.parts.values()), ledgers.last_run(catalog)
        key = code_key(self._design.name, self._design.custom or "")
        wanted = {request.config.design.revision for request in self.requests}
        rows = sorted(catalog.settings().values(), key=lambda row: times[parts.version_of(row)])
        for row in reversed(rows):
            if row.get(CUSTOM) and code_key(row["design"], row[CUSTOM]) == key:
                with suppress(ValueError, TypeError):  # a later release's settings
                    config, files = Config.from_columns(row), inputs.get(parts.variant_of(row), {})
                    if config.design.revision._replace(inputs="", behaviour="") in wanted:
                        found[config] = [
                            path for path in files if self._digest(path) != files[path]
                        ]
        return found

    def _revision(self, plain: Revision, changed: dict[Revision, list[str]]) -> Revision:
        """Return the stored revision whose files are as they were, or else a new one."""
        known = [revision for revision in changed if revision._replace(inputs="") == plain]
        if valid := [revision for revision in known if not changed[revision]]:
            return valid[0]
        if not known:
            return plain
        paths = sorted(changed[known[0]])
        self._say_once(f"note: {self._design.name} reads {', '.join(paths)}, which has changed")
        revision = plain._replace(inputs=short_hash([(path, self._digest(path)) for path in paths]))
        while revision in known:
            revision = plain._replace(inputs=short_hash(revision))
        return revision

    def trials(self, stored: list[Config]) -> list[Trial]:
        """Choose stored results to try, spread over the points that are asked for.

        Without any, another point serves, since new rows are about to join it as one version.
        """
        gains = {request.config.network.digest: request.gains for request in self.requests}
        plain, held = self._design.revision.of_code, self._catalog.stored["drops"]
        points: dict[str, list[Config]] = defaultdict(list)  # with their versions, the newest first
        for config in stored:
            if config.network.digest in (None, *gains) and len(held.drops(config.id)):
                points[_at(config, plain).id].append(config)
        if not points:
            return []
        newest = next(iter(points.values()))
        by_pilots = {
            _at(versions[0], plain).pilots_id: versions for versions in reversed(points.values())
        }
        asked = {_at(request.config, plain).pilots_id: request.drops for request in self.requests}
        chosen = [key for key in asked if key in by_pilots]
        # Where rows are added, a change would be pooled with the old ones, so those come first.
        growing = [key for key in chosen if len(held.drops(by_pilots[key][0].id)) < asked[key]]
        spread = [
            keys[place] for keys in (growing, chosen) if keys for place in (-1, 0, len(keys) // 2)
        ]
        picked = [by_pilots[key] for key in dict.fromkeys(spread)] or [newest]
        picked.sort(key=len, reverse=True)  # the first tells most versions apart
        if newest[0].design.revision.behaviour not in {
            config.design.revision.behaviour for config in picked[0]
        }:
            picked = [
                picked[0],
                newest,
                *(versions for versions in picked[1:] if versions is not newest),
            ]

        def trial(versions: list[Config], number: int) -> Trial:
            network = versions[0].network
            found = {
                config.design.revision.behaviour: self._nmse(config, number)
                for config in versions[::-1]
            }
            drop = drop_from(gains.get(network.digest), network, number)
            return Trial(versions[0], drop, {key: nmse for key, nmse in found.items() if len(nmse)})

        # The last drop and then the first show a design that keeps something from its first call.
        places = zip(picked * 2, (-1, 0, 0)[: max(len(picked), 2)], strict=False)
        trials = [
            trial(versions, int(held.drops(versions[0].id)[place])) for versions, place in places
        ]
        if len(picked) == 1 and trials[0].drop.number == trials[1].drop.number:
            trials[0] = trial(picked[0], MAX_DROPS - 1)
        return trials

    def _nmse(self, config: Config, drop: int) -> Real:
        pieces = list(self._catalog.scan("users", ["nmse"], {config.id: np.array([drop])}))
        return np.asarray(pa.concat_tables(pieces)["nmse"]) if pieces else np.empty(0)

    def judge(
        self, trials: list[Trial], answers: list[Answer], again: list[Answer], on_cluster: bool
    ) -> None:
        """Choose the `behaviour` that fits. `again` answers the trials of `_repeats`."""
        name, last, answer = self._design.name, trials[len(answers) - 1], answers[-1]
        if isinstance(answer, str):
            failure = (
                f"{name_of(last.config, [last.drop.number])} is stored, but now fails ({answer})"
            )
            is_asked = any(
                request.config.design.custom == last.config.design.custom
                for request in self.requests
            )
            if is_asked and not on_cluster:
                raise InputError(
                    f"{failure}: mend the design, or reuse its rows with "
                    f"{CUSTOM}.{name}.{CHECK}=false"
                )
            say(f"warning: {failure} on this machine, so {name} is not checked")
            return
        if again and not isinstance(again[-1], str) and not agree(answer, again[-1]):
            self.warn()
            return
        answered = [*zip(trials, answers, strict=False), *zip(trials[1:], again[:-1], strict=False)]
        fitting = confirmed(answered)
        for config in self.valid:
            if config.design.revision.behaviour in fitting:
                self.behaviour = config.design.revision.behaviour
                return
        self.behaviour = short_hash([f"{nmse:.5g}" for nmse in answer])
        if self.behaviour in last.stored:  # that version was made for this answer, and got another
            self.warn()
        else:
            say(
                f"note: {name} now gives other pilots than were stored, though its code and "
                "watched files are the same. It is computed as a new version. The old rows stay."
            )

    def warn(self) -> None:
        """Mark the design as not reproducible, and tell the user the likely causes."""
        self._is_reproducible = False
        say(
            f"warning: {self._design.name} is not reproducible: it gives other pilots for the same "
            "drop from one call or process to the next, so its rows depend on how the work was "
            "split, and a change in it may go unnoticed. "
            "It may keep something from an earlier call, such as a model that it trains on "
            "first use, or draw from a generator without a seed. Train it before the run and pass "
            "the result in, and draw only from rng."
        )

    def _lacks_pilots(self, config: Config) -> bool:
        stored = self._catalog.stored
        lacking = len(stored["pilots"].drops(config.id)) < len(stored["drops"].drops(config.id))
        if lacking:
            self._say_once(
                f"note: the stored rows of {config.design.name} get no pilots, as it cannot give "
                "those that were scored. To have pilots, remove its rows and run it again."
            )
        return lacking


def _at(config: Config, revision: Revision) -> Config:
    return replace(config, design=replace(config.design, revision=revision))
