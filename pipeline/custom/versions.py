"""Which stored version of a user's design still holds: by its files, and by trying it again.

No list of watched things can be complete, so a design is run on stored drops before its rows are
reused. That takes three calls: two stored drops in one fresh process, and one of them in another.
"""

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from pilotcore.arrays import Real
from pipeline.custom import CHECK, CUSTOM
from pipeline.custom.code import code_key, file_digest
from pipeline.custom.trials import Answer, Trial, Trials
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


class _Probe(NamedTuple):
    trial: Trial
    stored: dict[str, Real]  # each user's NMSE, by the `behaviour` of the versions that have it

    def refutes(self, behaviour: str, answer: Answer) -> bool:
        if isinstance(answer, str) or behaviour not in self.stored:
            return False
        return not agree(answer, self.stored[behaviour])


class Versions:
    """The versions of a command's own designs."""

    def __init__(self, plan: Plan, catalog: Catalog, context: Context) -> None:
        self._plan, asked = plan, defaultdict(list)
        for request in plan.requests:
            if custom := request.config.design.custom:
                asked[code_key(request.config.design.name, custom)].append(request)
        self._designs = {key: _Design(requests, catalog) for key, requests in asked.items()}
        self._unchecked = [key for key in asked if any(request.check for request in asked[key])]
        self._trials = Trials(context) if self._unchecked else None

    def settled(self) -> Plan:
        """Return the plan with each design at the version that holds, or at a new one."""
        probes = self._take_probes(lambda design: design.valid)
        if self._trials and probes:
            alone, in_turn = self._trials.run(
                {key: [main.trial] for key, (_, main) in probes.items()},
                {key: [early.trial, main.trial] for key, (early, main) in probes.items()},
                first_here=not self._plan.ray_enabled,
            )
            for key, pair in probes.items():
                self._designs[key].judge(*pair, *alone[key], *in_turn[key])
        current: dict[str, Request] = {}
        for design in self._designs.values():
            current |= design.settle()
        requests = [current.get(request.config.id, request) for request in self._plan.requests]
        return replace(self._plan, requests=requests)

    def check_new_rows(self) -> None:
        """Warn of designs that had no rows to be checked against, and do not give theirs again."""
        probes = self._take_probes(lambda design: [request.config for request in design.requests])
        if self._trials and probes:
            (answers,) = self._trials.run(
                {key: [one.trial for one in probes[key]] for key in probes}
            )
            for key, pair in probes.items():
                design = self._designs[key]
                if any(map(_Probe.refutes, pair, [design.behaviour] * 2, answers[key])):
                    design.warn()

    def _take_probes(
        self, rows_of: Callable[["_Design"], list[Config]]
    ) -> dict[str, tuple[_Probe, _Probe]]:
        """Return probes for the unchecked designs that have such rows, which are then checked."""
        designs = {key: self._designs[key] for key in self._unchecked}
        probes = {key: pair for key, one in designs.items() if (pair := one.probes(rows_of(one)))}
        self._unchecked = [key for key in designs if key not in probes]
        return probes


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

    def probes(self, stored: list[Config]) -> tuple[_Probe, _Probe] | None:
        """Choose two stored results: the last and the first, of those asked for if any are.

        Other rows serve too, since new rows are about to be shown beside them as one version.
        """
        gains = {request.config.network.digest: request.gains for request in self.requests}
        plain = self._design.revision.of_code
        asked = [_at(request.config, plain).pilots_id for request in self.requests]
        order = {pilots_id: place for place, pilots_id in enumerate(dict.fromkeys(asked))}
        points: dict[Config, list[Config]] = defaultdict(list)
        by_id: dict[str, Config] = {}
        for config in stored:
            is_at_hand = config.network.digest in (None, *gains)
            if is_at_hand and len(self._catalog.stored["drops"].drops(config.id)):
                point = _at(config, plain)  # one gains file may have lain at several paths
                points[by_id.setdefault(point.id, point)].append(config)
        chosen = [point for point in points if point.pilots_id in order] or list(points)[:1]
        if not chosen:
            return None
        chosen.sort(key=lambda point: order.get(point.pilots_id, 0))
        main = max(chosen, key=lambda point: len(points[point]))  # it tells most versions apart

        def probe(point: Config, number: int) -> _Probe:
            drop = drop_from(gains.get(point.network.digest), point.network, number)
            found = {
                own.design.revision.behaviour: self._nmse(own, number)
                for own in points[point][::-1]
            }
            return _Probe(
                Trial(point, drop), {key: nmse for key, nmse in found.items() if len(nmse)}
            )

        first = int(self._catalog.stored["drops"].drops(points[main][0].id)[0])
        last = int(self._catalog.stored["drops"].drops(points[chosen[-1]][0].id)[-1])
        # Two drops must differ, to show a design that keeps something from its first call.
        return probe(chosen[-1], MAX_DROPS - 1 if last == first else last), probe(main, first)

    def _nmse(self, config: Config, drop: int) -> Real:
        pieces = list(self._catalog.scan("users", ["nmse"], {config.id: np.array([drop])}))
        return np.asarray(pa.concat_tables(pieces)["nmse"]) if pieces else np.empty(0)

    def judge(
        self, early: _Probe, main: _Probe, answer: Answer, early_answer: Answer, again: Answer
    ) -> None:
        """Choose the `behaviour` that fits. `again` is the answer to `main` after `early`."""
        name, (config, drop) = self._design.name, main.trial
        if isinstance(answer, str):
            if config.design.custom in [request.config.design.custom for request in self.requests]:
                raise InputError(
                    f"{name_of(config, [drop.number])} is stored, but now fails ({answer}): mend "
                    f"the design, or reuse its rows with {CUSTOM}.{name}.{CHECK}=false"
                )
            return
        if not isinstance(again, str) and not agree(answer, again):
            self.warn()
            return
        for behaviour in reversed(main.stored):
            if not (main.refutes(behaviour, answer) or early.refutes(behaviour, early_answer)):
                self.behaviour = behaviour
                return
        seen = np.concatenate([one for one in (answer, early_answer) if not isinstance(one, str)])
        self.behaviour = short_hash([f"{nmse:.5g}" for nmse in seen])
        if self.behaviour in main.stored:  # that version was made for these answers, and got others
            self.warn()
        else:
            say(
                f"note: {name} now gives other pilots than were stored, though its code and "
                "watched files are the same. It is computed as a new version. The old rows stay."
            )

    def warn(self) -> None:
        self._is_reproducible = False
        say(
            f"warning: {self._design.name} is not reproducible: it gives other pilots for the same "
            "drop from one call or process to the next, so its rows depend on how the work was "
            "split. It may keep something from an earlier call, such as a model that it trains on "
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
