-- The calls for a KEMI script in Lua. Each runs the route of the cfg include that its comment names.

local rp = {}

-- Kamailio calls these as functions of the script, where it would run the routes of the same names.
local CALLBACKS = {"rp_on_timer", "rp_on_timer_actions", "rp_on_jobs", "rp_on_branch", "rp_on_failure"}

local function judgement(routed)
	return {
		outcome = KSR.pv.get("$avp(rp_outcome)"),
		value = KSR.pv.get("$avp(rp_value)"),
		rank = KSR.pv.geti("$avp(rp_rank)"),
		dscp = KSR.pv.get("$avp(rp_dscp)"),
		emergency = KSR.pv.geti("$avp(rp_emergency)") ~= 0,
		callback = KSR.pv.geti("$avp(rp_callback)") ~= 0,
		routed = routed,
	}
end

-- Raw, since a script may guard its globals with a metatable.
local function is_attached()
	local ours = rawget(_G, "rp_on_reply")
	return ours ~= nil and ours == rawget(_G, "ksr_reply_route")
end

-- Call it last in the script: it adds the callbacks, and runs our part of ksr_reply_route first.
function rp.attach()
	if is_attached() then return end
	for _, name in ipairs(CALLBACKS) do
		rawset(_G, name, function() KSR.route(name) end)
	end
	local theirs = rawget(_G, "ksr_reply_route")
	local function on_reply()
		if KSR.route("_RP_RESPONSE") < 0 then
			KSR.set_drop()
		elseif theirs then
			theirs()
		end
	end
	rawset(_G, "rp_on_reply", on_reply)
	rawset(_G, "ksr_reply_route", on_reply)
end

-- Private: run as each process starts, for a script that does not call attach() itself. A reload
-- brings that script's own ksr_reply_route back, which is noticed when it next runs a route.
function rp._attach_unasked()
	if is_attached() then return end
	rp.attach()
	local route = KSR.route
	KSR.route = function(name)
		if name:sub(1, 2) == "RP" then rp.attach() end
		return route(name)
	end
end

-- RP_SCREEN. False if the request has been answered or dropped.
function rp.screen()
	return KSR.route("RP_SCREEN") ~= 0
end

-- Say whose credentials the script has verified, as a SIP URI.
function rp.authenticated(identity)
	KSR.pv.sets("$avp(rp_user)", identity)
end

-- RP_AUTHENTICATED.
function rp.from_authenticated()
	KSR.route("RP_AUTHENTICATED")
end

-- RP_EMERGENCY. nil unless it is an emergency call.
function rp.emergency()
	local routed = KSR.route("RP_EMERGENCY") > 0
	if KSR.pv.geti("$avp(rp_emergency)") == 0 then return nil end
	return judgement(routed)
end

-- RP_JUDGE. nil if the request has been refused.
function rp.judge()
	local answer = KSR.route("RP_JUDGE")
	if answer == 0 then return nil end
	return judgement(answer > 0)
end

-- RP. True if the script is to relay the request; false if that is no longer its job.
function rp.enforce()
	return KSR.route("RP") ~= 0
end

-- RP_BRANCH.
function rp.branch()
	KSR.route("RP_BRANCH")
end

-- RP_FAILURE. True: relay it again, to the policy's next hop. nil: it has been answered.
function rp.failure()
	local answer = KSR.route("RP_FAILURE")
	if answer == 0 then return nil end
	return answer > 0
end

return rp
