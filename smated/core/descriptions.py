"""What this end tells its peer about itself, what it has been told, and the policy that follows from both."""

from dataclasses import replace

from smated.core.ingress.ingress import Ingress
from smated.core.limiter import Events
from smated.core.paths.control.conversation import Conversation
from smated.core.paths.table import PathTable, SitePathTable
from smated.core.plan.downloads import RateNews
from smated.core.plan.news import VerdictNews
from smated.core.plan.steering import UNSTEERED, policy_at_hub
from smated.core.settings import Policy, Settings
from smated.core.wire.description import Ability, Description


class Descriptions:
    def __init__(
        self,
        settings: Settings,
        paths: PathTable,
        ingress: Ingress,
        conversation: Conversation,
        events: Events,
    ) -> None:
        self.settings, self._is_site = settings, settings.is_site
        self._paths, self._ingress, self._conversation, self._events = paths, ingress, conversation, events
        self._verdicts, self._rates = VerdictNews(events, self._is_site), RateNews()
        self._resorting = False
        self.peer = Description()

    def learn(self, description: Description, now: float) -> None:
        self.peer = description
        if not self._is_site:
            self._paths.adopt(description.paths)
        self.apply_policy(now)

    def forget_peer(self) -> None:
        """It has started afresh, perhaps as another release. Its paths and policy stay for now."""
        self.peer = replace(self.peer, abilities=frozenset(), ailing=frozenset(), protect=None)

    def apply_policy(self, now: float) -> None:
        own, peer = self.settings.policy, self.peer
        policy = (own or Policy()) if self._is_site else policy_at_hub(own, peer.policy)
        unsteered = self._is_site and peer.class_names and Ability.STEERING not in peer.abilities
        if unsteered and any(each.paths for each in policy.classes):
            self._events.notice("steering", "warning", UNSTEERED, now, burst=1)
        if policy != self._ingress.policy:
            self._ingress.configure(policy, now)
        self.publish()

    def follow_plans(self, now: float) -> None:
        """Call after each review, to pass on what the peer needs to know of it."""
        paths, classes = self._paths.listed, self._ingress.classes
        has_news = self._verdicts.tell(paths, self.peer.ailing, now)
        if self._is_site:
            was_resorting, self._resorting = self._resorting, any(each.plan.is_resorting for each in classes)
            has_news = self._resorting != was_resorting
        else:
            has_news |= self._rates.tell(paths, (each.demand for each in classes), now)
        if has_news:
            self.publish()

    def publish(self) -> None:
        names = {each.queue.slot: each.queue.rule.name for each in self._ingress.classes}
        description = Description(names, abilities=frozenset(Ability), inner=self.settings.inner)
        policy = self._ingress.policy
        if isinstance(self._paths, SitePathTable):
            paths = self._paths.described()
            description = replace(description, paths=paths, policy=policy, resorting=self._resorting)
        else:
            ailing, rates = self._verdicts.curable, self._rates.rates
            description = replace(description, ailing=ailing, rates=rates, protect=policy.protect)
        self._conversation.publish(description)
