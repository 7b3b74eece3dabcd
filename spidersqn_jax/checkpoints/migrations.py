"""Checkpoints of earlier formats.

An older checkpoint is read under today's names, with the values that a new run starts with in place
of the arrays that it lacks. The folder takes the newest format at its next save.
"""

from spidersqn_jax.checkpoints.identity import Facts, Identity

Shapes = dict[str, tuple[int, ...]]

FORMAT = 3
# The starts of names in format 2, and what they are today. The first that fits counts.
RENAMED = {
    "run.survey.moved": "run.due",
    "run.survey.grad": "run.test.slope",
    "run.survey.gap": "run.test.decrement",
    "run.survey.idle": "run.test.idle",
    "run.survey.origin": "run.test.origin",
    "run.survey.measured.curvature.rotation": "run.test.schedule.measured.curvature.basis.rotation",
    "run.survey": "run.test.schedule",
}
# The arrays that a checkpoint or a run may be without, by the start of their names. Only format 2
# has `run.evaluation`, which the next check makes again. Whether a run has a test depends on `tol`.
OPTIONAL = ("used.digest", "rewind.digest", "run.due", "run.last", "run.test", "run.evaluation")
# The arrays that depend on the form of the curvature, which a later release may choose otherwise.
OF_FORM = ("run.test.schedule.measured.curvature.basis", "run.position.face")
# The passes that measuring has taken, which count whatever its form was.
SPENT = "run.test.schedule.spent"


def name_today(name: str) -> str:
    old = next((start for start in RENAMED if name.startswith(start)), None)
    return name if old is None else RENAMED[old] + name.removeprefix(old)


def may_lack(name: str) -> bool:
    return name.startswith(OPTIONAL + OF_FORM)


def usable(stored: Shapes, ours: Shapes) -> list[str]:
    """Of the `stored` arrays. Curvature in another form is left out, and so is measured anew."""
    form = lambda shapes: {name: x for name, x in shapes.items() if name.startswith(OF_FORM)}
    left_out = () if form(stored) == form(ours) else ("run.test", *OF_FORM)
    return [name for name in stored if name == SPENT or not name.startswith(left_out)]


def facts_of_format_1(identity: Identity, saved: Facts) -> Facts:
    """This run, as far as format 1 recorded one."""
    facts = identity.facts | identity.format_1()
    if isinstance(saved.get("method"), dict) and "name" in saved["method"]:
        # It left out the arguments that were not Python numbers.
        facts["method"] = {k: v for k, v in facts["method"].items() if k in saved["method"]}
    # It had no constraints, so a run with any is another run.
    return {name: x for name, x in facts.items() if name in saved or name in ("bounds", "l1")}
