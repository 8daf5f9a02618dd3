// The calls for a KEMI script in JavaScript. Each runs the route of the cfg include that its
// comment names. app_jsdt speaks ECMAScript 5.

var globals = Function("return this")();

// Kamailio calls these as functions of the script, where it would run the routes of the same names.
var CALLBACKS = ["rp_on_timer", "rp_on_timer_actions", "rp_on_jobs", "rp_on_branch", "rp_on_failure"];

function judgement(routed) {
	return {
		outcome: KSR.pv.get("$avp(rp_outcome)"),
		value: KSR.pv.get("$avp(rp_value)"),
		rank: KSR.pv.geti("$avp(rp_rank)"),
		dscp: KSR.pv.get("$avp(rp_dscp)"),
		emergency: KSR.pv.geti("$avp(rp_emergency)") !== 0,
		callback: KSR.pv.geti("$avp(rp_callback)") !== 0,
		routed: routed
	};
}

function isAttached() {
	return globals.rp_on_reply !== undefined && globals.rp_on_reply === globals.ksr_reply_route;
}

// Call it last in the script: it adds the callbacks, and runs our part of ksr_reply_route first.
exports.attach = function () {
	if (isAttached()) return;
	CALLBACKS.forEach(function (name) {
		globals[name] = function () { KSR.route(name); };
	});
	var theirs = globals.ksr_reply_route;
	globals.rp_on_reply = globals.ksr_reply_route = function () {
		if (KSR.route("_RP_RESPONSE") < 0) {
			KSR.set_drop();
		} else if (theirs) {
			theirs();
		}
	};
};

// Private: run as each process starts, for a script that does not call attach() itself. A reload
// brings that script's own ksr_reply_route back, which is noticed when it next runs a route.
exports._attach_unasked = function () {
	if (isAttached()) return;
	exports.attach();
	var route = KSR.route;
	KSR.route = function (name) {
		if (name.slice(0, 2) === "RP") exports.attach();
		return route(name);
	};
};

// RP_SCREEN. False if the request has been answered or dropped.
exports.screen = function () {
	return KSR.route("RP_SCREEN") !== 0;
};

// Say whose credentials the script has verified, as a SIP URI.
exports.authenticated = function (identity) {
	KSR.pv.sets("$avp(rp_user)", identity);
};

// RP_AUTHENTICATED.
exports.from_authenticated = function () {
	KSR.route("RP_AUTHENTICATED");
};

// RP_EMERGENCY. null unless it is an emergency call.
exports.emergency = function () {
	var routed = KSR.route("RP_EMERGENCY") > 0;
	return KSR.pv.geti("$avp(rp_emergency)") ? judgement(routed) : null;
};

// RP_JUDGE. null if the request has been refused.
exports.judge = function () {
	var answer = KSR.route("RP_JUDGE");
	return answer ? judgement(answer > 0) : null;
};

// RP. True if the script is to relay the request; false if that is no longer its job.
exports.enforce = function () {
	return KSR.route("RP") !== 0;
};

// RP_BRANCH.
exports.branch = function () {
	KSR.route("RP_BRANCH");
};

// RP_FAILURE. True: relay it again, to the policy's next hop. null: it has been answered.
exports.failure = function () {
	var answer = KSR.route("RP_FAILURE");
	return answer ? answer > 0 : null;
};
