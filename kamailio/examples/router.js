// A KEMI script with do-not-disturb that only a PSAP's callback gets past.

var rp = require("./resource_priority.js");

function useNextHop() {
	KSR.pv.sets("$du", KSR.kx.get_def("NEXT_HOP").replace(/"/g, ""));
}

function relay() {
	KSR.tm.t_on_branch("outgoing");
	KSR.tm.t_on_failure("voicemail");
	if (rp.enforce() && KSR.tm.t_relay() < 0) {
		KSR.sl.sl_reply_error();
	}
}

function ksr_request_route() {
	if (!rp.screen()) return;
	KSR.force_rport();
	if (KSR.maxfwd.process_maxfwd(70) < 0) {
		return KSR.sl.sl_send_reply(483, "Too Many Hops");
	}
	if (KSR.is_CANCEL()) {
		if (KSR.tm.t_check_trans() > 0) relay();
		return;
	}
	if (!KSR.is_ACK() && KSR.tmx.t_precheck_trans() > 0) {
		return KSR.tm.t_check_trans();
	}
	if (KSR.tm.t_check_trans() === 0) return;
	if (KSR.siputils.has_totag() > 0) {
		return KSR.rr.loose_route() > 0 ? relay() : KSR.sl.sl_send_reply(404, "Not Here");
	}

	KSR.hdr.remove("Route");
	KSR.rr.record_route();
	var judgement = rp.judge();
	if (!judgement) return;
	if (judgement.routed) return relay();
	var result = [judgement.outcome, String(judgement.value), judgement.rank];
	KSR.notice("cdr " + KSR.kx.get_callid() + " " + result.join(" ") + "\n");

	// A callback skips barring, forwarding and voicemail (RFC 7090 section 3.3).
	if (!judgement.callback) {
		if (KSR.kx.get_ruser() === "do-not-disturb") {
			return KSR.sl.sl_send_reply(480, "Do Not Disturb");
		}
		if (KSR.kx.get_ruser() === "forwarded") KSR.setuser("elsewhere");
	}
	useNextHop();
	relay();
}

function outgoing() {
	rp.branch();
	if (KSR.pv.geti("$avp(rp_rank)") > 0) {
		KSR.hdr.append("X-Media-DSCP: 44\r\n");
	}
}

function voicemail() {
	var again = rp.failure();
	if (again === null) return;
	if (again) return relay();
	var unavailable = KSR.tm.t_check_status("480") > 0 && KSR.kx.get_ruser() !== "voicemail";
	if (unavailable && !KSR.pv.geti("$avp(rp_callback)")) {
		KSR.setuser("voicemail");
		useNextHop();
		relay();
	}
}

rp.attach();
