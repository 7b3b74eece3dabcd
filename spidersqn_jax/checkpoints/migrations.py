"""Checkpoints of earlier formats.

Each format so far only adds arrays to the last, so an older checkpoint is read with the values that
a new run starts with in their place. The folder takes the newest format at its next save.
"""

from spidersqn_jax.checkpoints.identity import Facts, Identity

FORMAT = 2
# The arrays that format 1 lacks, by the start of their names. With another `tol`, a run of today
# may have no survey either.
ADDED = ("used.digest", "rewind.digest", "run.survey", "run.evaluation")


def may_lack(name: str) -> bool:
    return name.startswith(ADDED)


def facts_of_format_1(identity: Identity, saved: Facts) -> Facts:
    """This run, as far as format 1 recorded one."""
    facts = identity.facts | identity.format_1()
    if isinstance(saved.get("method"), dict) and "name" in saved["method"]:
        # It left out the arguments that were not Python numbers.
        facts["method"] = {k: v for k, v in facts["method"].items() if k in saved["method"]}
    # It had no constraints, so a run with any is another run.
    return {name: x for name, x in facts.items() if name in saved or name in ("bounds", "l1")}
