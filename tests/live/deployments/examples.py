"""Cases that depend on the ends alone, and so need not be tried in every deployment."""

import pytest

from tests.live.deployments.battery import PROBE, REASON, SIDES, ends, is_probed
from tests.live.deployments.changes import is_reached_after_moving

_ROUNDS = 40


def replaces(call, to_tag=None):
    """As the callee knows the dialog (RFC 3891 section 3)."""
    return f"Replaces: {call.id};to-tag={to_tag or call.callee.tag};from-tag={call.caller.tag}"


class Examples:
    @pytest.mark.parametrize("side", SIDES)
    @pytest.mark.parametrize("change", ["network", "port"])
    def test_a_new_contact_in_the_200_to_a_re_invite(self, site, side, change):
        (other,) = set(SIDES) - {side}
        is_reached_after_moving(site, side, change, inviter=other)

    def test_replaces_takes_over_the_place_at_a_busy_callee(self, site):
        site.reload(per="callee")
        old = site.connect()
        new = site.connect(None, replaces(old), phone=site.stranger)
        assert not old.caller.is_over, "it is for the callee to end the call that was replaced"
        old.callee.asks(old.caller, "BYE")
        site.holds(new)
        site.dial().caller.hears(486)

    def test_a_declined_replacement_leaves_the_call_its_place(self, site):
        site.reload(per="callee")
        old = site.connect()
        new = site.ring(site.dial(None, replaces(old), phone=site.stranger))
        new.callee.reply("603 Decline")
        new.caller.hears(603)
        site.holds(old)
        site.dial().caller.hears(486)

    def test_replaces_that_names_no_dialog_gains_nothing(self, site):
        site.reload(per="callee")
        old = site.connect()
        site.dial(None, replaces(old, to_tag="guessed"), phone=site.stranger).caller.hears(486)
        site.holds(old)

    @pytest.mark.parametrize("side", SIDES)
    def test_silence_ends_a_call_only_where_a_probe_was_once_answered(self, site, side):
        site.reload(probe=PROBE, capacity=2)
        mute = site.ring(site.dial())
        ends(mute, side)[0].ignores_probes = True
        site.answer(mute)
        is_probed(site, lost := site.connect(), 1)
        ends(lost, side)[0].ignores_probes = True
        lost.caller.gets("BYE")
        lost.callee.gets("BYE")
        site.holds()
        assert ends(mute, side)[0].got("OPTIONS")
        for sender, other in (ends(mute, each) for each in SIDES):
            sender.asks(other, "INFO")
        assert not mute.caller.is_over and not mute.callee.is_over

    def test_a_callee_that_answers_the_cancel_at_once(self, site):
        """Its 487 races the proxy's own response, so one round proves little."""
        for _ in range(_ROUNDS):
            victim = site.ring(site.dial())
            call = site.connect("dsn.flash")
            assert victim.caller.hears(488).fields.get("reason") == [REASON]
            assert victim.callee.gets("CANCEL").fields.get("reason") == [REASON]
            site.hang_up(call)
            site.holds()
