"""Finding which stored version of a user's design still holds, by its files and by trials.

A stored version is a candidate while the files that it read are as they were. No list of watched
things can be complete, so the design is also called on stored drops, three times at most. That
leaves it in one of four states:

    the calls                                    the design is       its stored rows are
    give what a candidate has stored             unchanged           reused
    give something else, and repeat that         changed             kept as an older version
    give something else, and do not repeat it    not reproducible    reused, with a warning
    fail                                         broken              kept, and the run is refused

A design without stored rows is tried after the run instead, which can only warn.
"""

from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np
import pyarrow as pa

from pilotcore.arrays import Indices, Real
from pipeline.custom import CHECK, CUSTOM
from pipeline.custom.code import code_key, file_digest
from pipeline.driver.trials import Trial, Trials, compared_columns, confirmed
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


def versions_in(plan: Plan, catalog: Catalog, context: Context) -> list["Versions"]:
    """Return the versions of each of the user's designs that a plan asks for."""
    asked = defaultdict(list)
    for request in plan.requests:
        if custom := request.config.design.custom:
            asked[code_key(request.config.design.name, custom)].append(request)
    return [Versions(key, requests, catalog, context) for key, requests in asked.items()]


class Versions:
    """The stored versions of one function under one name, at all its settings and points."""

    def __init__(
        self, key: str, requests: list[Request], catalog: Catalog, context: Context
    ) -> None:
        self._requests, self._catalog, self._on_cluster = requests, catalog, context.on_cluster
        self._design = self._requests[0].config.design
        self._gains = {request.config.network.digest: request.gains for request in self._requests}
        self._digest, self._say_once = cache(file_digest), cache(say)
        self._changed_files = self._stored_configs(key)
        self._variants: dict[str | None, dict[Revision, list[str]]] = defaultdict(dict)
        for config, paths in self._changed_files.items():
            self._variants[config.design.custom][config.design.revision] = paths
        # A damaged row proves nothing.
        verify(catalog, {config.id for config in self._changed_files})
        self._unchecked: Trials | None = None  # what is to try it, until it has been tried
        if any(request.check for request in self._requests):
            self._unchecked = Trials(replace(context, user_code={key: context.user_code[key]}))

    def settled(self, plan: Plan) -> Plan:
        """Return the plan with this design at the version that holds, or at a new one."""
        valid = [config for config, paths in self._changed_files.items() if not paths]
        behaviours = [config.design.revision.behaviour for config in valid] or [""]
        behaviour, is_reproducible = behaviours[0], True
        if self._unchecked and (trials := self._trials(valid)):
            found = self._judge(self._unchecked, trials, behaviours, not plan.ray_enabled)
            self._unchecked = None
            if found is None:
                self._warn_not_reproducible()
                is_reproducible = False  # so it cannot make the pilots that were scored
            else:
                behaviour = found
        settled = {}
        for asked in self._requests:
            config = _with_revision(asked.config, self._revision(asked.config, behaviour))
            settled[asked.config.id] = replace(asked, config=config, adds_pilots=is_reproducible)
        self._requests = list(settled.values())
        return replace(plan, requests=[settled.get(each.config.id, each) for each in plan.requests])

    def check_new_rows(self) -> None:
        """Try the design if it had no rows before this run, and warn if its new rows differ."""
        if self._unchecked and (trials := self._trials([each.config for each in self._requests])):
            answers = self._unchecked.run(trials)
            if not (isinstance(answers[-1], str) or confirmed(trials, answers)):
                self._warn_not_reproducible()

    def _judge(
        self, calls: Trials, trials: list[Trial], behaviours: list[str], in_process: bool
    ) -> str | None:
        """Return the design's `behaviour`, or None if it is not reproducible.

        That is the first of the candidates' `behaviours` that fits the calls, or else a new one.
        """
        answers = calls.run(trials, in_process)
        last, answer = trials[len(answers) - 1], answers[-1]
        if isinstance(answer, str):
            self._refuse(last, answer)
            return behaviours[0]
        if len(answers) < _MOST_CALLS and not confirmed(trials, answers):
            # What ran first now runs second, and the reverse, to show any effect of the order.
            order = [trials[1], trials[0]] if len(answers) == 1 else [trials[1]]
            *others, again = calls.run([trial._replace(stored={}) for trial in order])
            if not (isinstance(again, str) or agree(answer, again)):
                return None
            answers += others
        if fitting := confirmed(trials, answers):
            return min(fitting, key=behaviours.index)
        behaviour = short_hash([f"{nmse:.5g}" for nmse in answer])
        if behaviour in last.stored:  # that version was made for this answer, and got another
            return None
        say(
            f"note: {self._design.name} now gives other results than were stored, though its code "
            "and watched files are the same. It is computed as a new version. The old rows stay."
        )
        return behaviour

    def _refuse(self, trial: Trial, cause: str) -> None:
        """Refuse a design that fails, or only warn if it may work where and as it is to run."""
        name, asked = self._design.name, {each.config.design.custom for each in self._requests}
        failure = f"{name_of(trial.config, trial.drop.number)} is stored, but now fails ({cause})"
        if trial.config.design.custom in asked and not self._on_cluster:
            raise InputError(
                f"{failure}: mend the design, or reuse its rows with {CUSTOM}.{name}.{CHECK}=false"
            )
        say(f"warning: {failure} on this machine, so {name} is not checked")

    def _warn_not_reproducible(self) -> None:
        say(
            f"warning: {self._design.name} is not reproducible: it gives other pilots for the same "
            "drop, so a change in it may go unnoticed, and stored rows that lack pilots get none. "
            "Draw only from rng, and train any model before the run."
        )

    def _stored_configs(self, key: str) -> dict[Config, list[str]]:
        """Return this code's stored configs, the newest first, each with its changed files."""
        catalog, found = self._catalog, {}
        inputs, times = parts.inputs_of(catalog.parts.values()), ledgers.last_run(catalog)
        wanted = {each.config.design.revision: each.config.design for each in self._requests}
        custom = [row for row in catalog.settings().values() if row.get(CUSTOM)]
        own = [row for row in custom if code_key(row["design"], row[CUSTOM]) == key]
        own.sort(key=lambda row: times[parts.version_of(row)])
        for row in reversed(own):
            with suppress(ValueError, TypeError):  # a later release's settings
                config, digests = Config.from_columns(row), inputs.get(parts.variant_of(row), {})
                if asked := wanted.get(config.design.revision._replace(inputs="", behaviour="")):
                    design = replace(
                        config.design, sees_all=asked.sees_all, open_keys=asked.open_keys
                    )
                    found[replace(config, design=design)] = [
                        path for path in digests if self._digest(path) != digests[path]
                    ]
        return found

    def _revision(self, asked: Config, behaviour: str) -> Revision:
        """Return the stored revision whose files are as they were, or else a new one."""
        without_inputs = asked.design.revision._replace(behaviour=behaviour)
        changed = self._variants[asked.design.custom]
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

    def _trials(self, stored: list[Config]) -> list[Trial]:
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
        asked = {unversioned(request.config).pilots_id: request.drops for request in self._requests}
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
            config.design.revision.behaviour: self._stored_answer(config, number)
            for config in versions[::-1]
        }
        drop = drop_from(self._gains.get(network.digest), network, number)
        return Trial(versions[0], drop, {key: nmse for key, nmse in found.items() if len(nmse)})

    def _stored_drops(self, config: Config) -> Indices:
        return self._catalog.stored["drops"].drops(config.id)

    def _stored_answer(self, config: Config, drop: int) -> Real:
        """Return what a trial of one drop must give, which is empty if the drop is not stored."""
        columns = compared_columns(config)
        pieces = list(self._catalog.scan("users", columns, {config.id: np.array([drop])}))
        return np.array([pa.concat_tables(pieces)[name] for name in columns if pieces]).ravel()


def _with_revision(config: Config, revision: Revision) -> Config:
    return replace(config, design=replace(config.design, revision=revision))
