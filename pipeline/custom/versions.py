"""Finding which stored version of a user's design still holds, by its files and by trials.

No list of watched things can be complete, so a design is run on stored drops before its rows are
reused. That takes three calls at most. If a call gives another result than is stored, the remaining
calls repeat it in another process. That tells a changed design from a design that is not
reproducible.
"""

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np
import pyarrow as pa

from pilotcore.arrays import Indices, Real
from pipeline.custom import CHECK, CUSTOM
from pipeline.custom.code import code_key, file_digest
from pipeline.custom.trials import Answer, Trial, Trials, confirmed, is_explained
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

_MOST_CALLS = 3


class Versions:
    """The versions of a command's own designs."""

    def __init__(self, plan: Plan, catalog: Catalog, context: Context) -> None:
        self._plan, self._on_cluster = plan, context.on_cluster
        asked = defaultdict(list)  # the requests, by `code_key`
        for request in plan.requests:
            if custom := request.config.design.custom:
                asked[code_key(request.config.design.name, custom)].append(request)
        self._designs = {key: _DesignVersions(requests, catalog) for key, requests in asked.items()}
        self._unchecked = [key for key in asked if any(request.check for request in asked[key])]
        self._trials = Trials(context) if self._unchecked else None

    def settled(self) -> Plan:
        """Return the plan with each design at the version that holds, or at a new one."""
        series = self._take_trials(lambda design: design.valid)
        if self._trials and series:
            answers = self._trials.run(series, in_process=not self._plan.ray_enabled)
            repeats = {key: _repeats(series[key], answers[key]) for key in series}
            again = self._trials.run({key: repeats[key] for key in repeats if repeats[key]})
            for key, trials in series.items():
                self._designs[key].judge(trials, answers[key], again.get(key, []), self._on_cluster)
        current: dict[str, Request] = {}
        for design in self._designs.values():
            current |= design.settle()
        requests = [current.get(request.config.id, request) for request in self._plan.requests]
        return replace(self._plan, requests=requests)

    def check_new_rows(self) -> None:
        """Try the designs that had no rows before this run, and warn if their new rows differ."""
        series = self._take_trials(lambda design: [request.config for request in design.requests])
        if not self._trials:
            return
        for key, answers in self._trials.run(series).items():
            if _is_contradicted(series[key], answers):
                self._designs[key].warn_not_reproducible()

    def _take_trials(
        self, configs_of: Callable[["_DesignVersions"], list[Config]]
    ) -> dict[str, list[Trial]]:
        """Return trials for the unchecked designs that have stored rows, and count them checked.

        `configs_of` gives the configs whose rows a design is tried against.
        """
        series = {
            key: self._designs[key].trials(configs_of(self._designs[key]))
            for key in self._unchecked
        }
        self._unchecked = [key for key in series if not series[key]]
        return {key: trials for key, trials in series.items() if trials}


def _is_contradicted(trials: list[Trial], answers: list[Answer]) -> bool:
    """Return whether the last call worked, and yet no stored version fits the answers."""
    return not isinstance(answers[-1], str) and not is_explained(trials, answers)


def _repeats(trials: list[Trial], answers: list[Answer]) -> list[Trial]:
    """Return the calls that remain after an unexplained answer. The last repeats that trial."""
    if len(answers) == _MOST_CALLS or not _is_contradicted(trials, answers):
        return []
    # A trial that ran first now runs second, and the reverse, to show any effect of the order.
    order = [trials[1], trials[0]] if len(answers) == 1 else [trials[1]]
    return [trial._replace(stored={}) for trial in order]


class _DesignVersions:
    """The stored versions of one function under one name, at all its settings and points."""

    def __init__(self, requests: list[Request], catalog: Catalog) -> None:
        self.requests, self._catalog, self._design = requests, catalog, requests[0].config.design
        self._gains = {request.config.network.digest: request.gains for request in requests}
        self._digest, self._say_once = cache(file_digest), cache(say)
        self._changed_files = self._stored_configs()
        # A damaged row proves nothing.
        verify(catalog, {config.id for config in self._changed_files})
        self.valid = [config for config, paths in self._changed_files.items() if not paths]
        self.behaviour = self.valid[0].design.revision.behaviour if self.valid else ""
        self._is_reproducible = True

    def settle(self) -> dict[str, Request]:
        """Give the design's requests their revisions, and return them by their ids in the plan."""
        variants: dict[str | None, dict[Revision, list[str]]] = defaultdict(dict)
        for config, paths in self._changed_files.items():
            variants[config.design.custom][config.design.revision] = paths
        settled = {}
        for request in self.requests:
            design = request.config.design
            without_inputs = design.revision._replace(behaviour=self.behaviour)
            revision = self._revision(without_inputs, variants[design.custom])
            config = _with_revision(request.config, revision)
            cannot_add = (
                request.save_pilots
                and not self._is_reproducible
                and self._note_lacking_pilots(config)
            )
            settled[request.config.id] = replace(request, config=config, adds_pilots=not cannot_add)
        self.requests = list(settled.values())
        return settled

    def _stored_configs(self) -> dict[Config, list[str]]:
        """Return this code's stored configs, the newest first, each with its changed files."""
        catalog, found = self._catalog, {}
        inputs, times = parts.inputs_of(catalog.parts.values()), ledgers.last_run(catalog)
        key = code_key(self._design.name, self._design.custom or "")
        wanted = {request.config.design.revision for request in self.requests}
        rows = sorted(catalog.settings().values(), key=lambda row: times[parts.version_of(row)])
        for row in reversed(rows):
            if row.get(CUSTOM) and code_key(row["design"], row[CUSTOM]) == key:
                with suppress(ValueError, TypeError):  # a later release's settings
                    config = Config.from_columns(row)
                    digests = inputs.get(parts.variant_of(row), {})
                    if config.design.revision._replace(inputs="", behaviour="") in wanted:
                        found[config] = [
                            path for path in digests if self._digest(path) != digests[path]
                        ]
        return found

    def _revision(self, without_inputs: Revision, changed: dict[Revision, list[str]]) -> Revision:
        """Return the stored revision whose files are as they were, or else a new one."""
        known = [revision for revision in changed if revision._replace(inputs="") == without_inputs]
        valid = [revision for revision in known if not changed[revision]]
        if valid:
            return valid[0]
        if not known:
            return without_inputs
        paths = sorted(changed[known[0]])
        self._say_once(f"note: {self._design.name} reads {', '.join(paths)}, which has changed")
        digests = [(path, self._digest(path)) for path in paths]
        revision = without_inputs._replace(inputs=short_hash(digests))
        while revision in known:
            revision = without_inputs._replace(inputs=short_hash(revision))
        return revision

    def trials(self, stored: list[Config]) -> list[Trial]:
        """Return the trials to run against these stored configs, or none if they have no rows."""
        points = self._points_to_try(stored)
        if not points:
            return []
        # The last drop and then the first show a design that keeps something from its first call.
        calls = zip(points * 2, (-1, 0, 0)[: max(len(points), 2)], strict=False)
        trials = [
            self._trial(versions, int(self._stored_drops(versions[0])[index]))
            for versions, index in calls
        ]
        if len(points) == 1 and trials[0].drop.number == trials[1].drop.number:
            trials[0] = self._trial(points[0], MAX_DROPS - 1)  # a drop that is not stored
        return trials

    def _points_to_try(self, stored: list[Config]) -> list[list[Config]]:
        """Choose stored points, spread over those that are asked for. Each is a list of versions.

        If no point that is asked for is stored, another point serves, since new rows are about to
        join its version.
        """

        def unversioned(config: Config) -> Config:
            return _with_revision(config, self._design.revision.of_code)

        points: dict[str, list[Config]] = defaultdict(list)  # with their versions, the newest first
        for config in stored:
            if config.network.digest in (None, *self._gains) and len(self._stored_drops(config)):
                points[unversioned(config).id].append(config)
        if not points:
            return []
        newest = next(iter(points.values()))
        by_pilots = {
            unversioned(versions[0]).pilots_id: versions for versions in reversed(points.values())
        }
        asked = {unversioned(request.config).pilots_id: request.drops for request in self.requests}
        chosen = [key for key in asked if key in by_pilots]
        # Where rows are added, a change would be pooled with the old rows, so those come first.
        growing = [key for key in chosen if len(self._stored_drops(by_pilots[key][0])) < asked[key]]
        spread = [
            keys[index] for keys in (growing, chosen) if keys for index in (-1, 0, len(keys) // 2)
        ]
        picked = [by_pilots[key] for key in dict.fromkeys(spread)] or [newest]
        picked.sort(key=len, reverse=True)  # the first tells most versions apart
        behaviours = {config.design.revision.behaviour for config in picked[0]}
        if newest[0].design.revision.behaviour in behaviours:
            return picked
        return [picked[0], newest, *(versions for versions in picked[1:] if versions is not newest)]

    def _trial(self, versions: list[Config], number: int) -> Trial:
        """Return the trial of drop `number` at one point, against what its versions have stored."""
        network = versions[0].network
        found = {
            config.design.revision.behaviour: self._stored_nmse(config, number)
            for config in versions[::-1]
        }
        drop = drop_from(self._gains.get(network.digest), network, number)
        return Trial(versions[0], drop, {key: nmse for key, nmse in found.items() if len(nmse)})

    def _stored_drops(self, config: Config) -> Indices:
        return self._catalog.stored["drops"].drops(config.id)

    def _stored_nmse(self, config: Config, drop: int) -> Real:
        """Return each user's stored NMSE on one drop, which is empty if the drop is not stored."""
        pieces = list(self._catalog.scan("users", ["nmse"], {config.id: np.array([drop])}))
        return np.asarray(pa.concat_tables(pieces)["nmse"]) if pieces else np.empty(0)

    def judge(
        self, trials: list[Trial], answers: list[Answer], again: list[Answer], on_cluster: bool
    ) -> None:
        """Choose the `behaviour` that fits the answers, or say why no stored version does.

        `again` has the answers to the trials of `_repeats`.
        """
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
            self.warn_not_reproducible()
            return
        answered = [*zip(trials, answers, strict=False), *zip(trials[1:], again[:-1], strict=False)]
        fitting = confirmed(answered)
        for config in self.valid:
            if config.design.revision.behaviour in fitting:
                self.behaviour = config.design.revision.behaviour
                return
        self.behaviour = short_hash([f"{nmse:.5g}" for nmse in answer])
        if self.behaviour in last.stored:  # that version was made for this answer, and got another
            self.warn_not_reproducible()
        else:
            say(
                f"note: {name} now gives other pilots than were stored, though its code and "
                "watched files are the same. It is computed as a new version. The old rows stay."
            )

    def warn_not_reproducible(self) -> None:
        """Mark the design as not reproducible, and tell the user the likely causes."""
        self._is_reproducible = False
        say(
            f"warning: {self._design.name} is not reproducible: it gives other pilots for the same "
            "drop from one call or process to the next, so its rows depend on how the work was "
            "split, and a change in it may go unnoticed. "
            "The design may keep something from an earlier call, such as a model that it trains "
            "on first use, or draw from a generator without a seed. Train such a model before the "
            "run and pass it in, and draw only from rng."
        )

    def _note_lacking_pilots(self, config: Config) -> bool:
        """Return whether some stored rows of a config have no pilots, and if so tell the user."""
        stored = self._catalog.stored
        lacking = len(stored["pilots"].drops(config.id)) < len(stored["drops"].drops(config.id))
        if lacking:
            self._say_once(
                f"note: the stored rows of {config.design.name} get no pilots, as the design "
                "cannot reproduce the pilots that were scored. To store pilots, remove its rows "
                "and run it again."
            )
        return lacking


def _with_revision(config: Config, revision: Revision) -> Config:
    return replace(config, design=replace(config.design, revision=revision))
