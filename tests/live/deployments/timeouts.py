"""The policy's timers end a call. The deployment's closing checks see that it has noticed."""


class Timeouts:
    def test_it_rings_for_too_long(self, site):
        site.reload(ring_timeout="500ms")
        call = site.ring(site.dial())
        call.caller.hears(408)
        call.callee.gets("CANCEL")

    def test_its_answer_is_never_acknowledged(self, site):
        site.reload(ack_timeout="500ms")
        call = site.ring(site.dial())
        call.caller.withholds_ack = True
        call.callee.reply("200 OK")
        call.caller.gets("BYE")
        call.callee.gets("BYE")
        assert [request.method for request in call.callee.requests] == ["ACK", "BYE"]

    def test_it_lasts_for_too_long(self, site):
        site.reload(max_duration="1s")
        call = site.connect()
        call.caller.gets("BYE")
        call.callee.gets("BYE")
