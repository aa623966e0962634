"""Has the hub keep a class to the paths that the site names, since it is the site that pays for them."""

from dataclasses import replace

from smated.core.settings import MAX_CLASSES, Policy

UNSTEERED = "the hub is too old to keep a class to its `paths`, so what it sends may take any: upgrade it"


def policy_at_hub(own: Policy | None, sites: Policy | None) -> Policy:
    """The hub's own policy wins, but the site's steered classes join it, and lend it their paths."""
    if own is None or sites is None:
        return own or sites or Policy()
    steered = {each.name: each for each in sites.classes if each.paths}
    classes = [
        replace(each, paths=each.paths or steered[each.name].paths) if each.name in steered else each
        for each in own.classes
    ]
    added = [each for name, each in steered.items() if all(name != mine.name for mine in classes)]
    return replace(own, classes=(*added[: MAX_CLASSES - len(classes)], *classes))
