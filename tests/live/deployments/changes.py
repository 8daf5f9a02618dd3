"""A dialog changes after its INVITE. The proxy's own requests must follow it."""

import pytest

from tests.live.deployments.battery import PROBE, SIDES, ends, is_preempted, is_probed

ELSEWHERE = "127.0.0.6"


def is_reached_after_moving(site, side, change, inviter):
    """By the other end, by a probe and by the BYE of its preemption."""
    site.reload(probe=PROBE)
    mover, _ = ends(call := site.connect(), side)
    host = ELSEWHERE if change == "network" else mover.phone.address[0]
    with mover.moving_to(site.new_phone(side, host)):
        sender, other = ends(call, inviter)
        sender.asks(other, "INVITE")
    for sender, other in (ends(call, each) for each in SIDES):
        sender.asks(other, "INFO")
    is_probed(site, call, 1)
    site.connect("dsn.flash")
    is_preempted(call)


class Changes:
    @pytest.mark.parametrize("side", SIDES)
    @pytest.mark.parametrize("change", ["network", "port"])
    def test_an_end_moves(self, site, side, change):
        is_reached_after_moving(site, side, change, inviter=side)

    @pytest.mark.parametrize("side", SIDES)
    def test_eleven_digits_while_ringing(self, site, side):
        call = site.ring(site.dial())
        call.caller.enter_dialog(call.caller.hears(180))
        sender, other = ends(call, side)
        for _ in range(11):
            sender.asks(other, "INFO")
        call.callee.reply("200 OK")
        call.callee.gets("ACK")
        site.connect("dsn.flash")
        is_preempted(call)
