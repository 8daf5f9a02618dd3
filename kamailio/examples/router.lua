-- A KEMI script with do-not-disturb that only a PSAP's callback gets past.

local directory = debug.getinfo(1, "S").source:match("^@(.*/)") or ""
local rp = dofile(directory .. "resource_priority.lua")

local function use_next_hop()
	KSR.pv.sets("$du", KSR.kx.get_def("NEXT_HOP"):match('[^"]+'))
end

local function relay()
	KSR.tm.t_on_branch("outgoing")
	KSR.tm.t_on_failure("voicemail")
	if rp.enforce() and KSR.tm.t_relay() < 0 then
		KSR.sl.sl_reply_error()
	end
end

function ksr_request_route()
	if not rp.screen() then return end
	KSR.force_rport()
	if KSR.maxfwd.process_maxfwd(70) < 0 then
		return KSR.sl.sl_send_reply(483, "Too Many Hops")
	end
	if KSR.is_CANCEL() then
		if KSR.tm.t_check_trans() > 0 then relay() end
		return
	end
	if not KSR.is_ACK() and KSR.tmx.t_precheck_trans() > 0 then
		return KSR.tm.t_check_trans()
	end
	if KSR.tm.t_check_trans() == 0 then return end
	if KSR.siputils.has_totag() > 0 then
		if KSR.rr.loose_route() > 0 then return relay() end
		return KSR.sl.sl_send_reply(404, "Not Here")
	end

	KSR.hdr.remove("Route")
	KSR.rr.record_route()
	local judgement = rp.judge()
	if not judgement then return end
	if judgement.routed then return relay() end
	local result = {judgement.outcome, tostring(judgement.value), judgement.rank}
	KSR.notice("cdr " .. KSR.kx.get_callid() .. " " .. table.concat(result, " ") .. "\n")

	-- A callback skips barring, forwarding and voicemail (RFC 7090 section 3.3).
	if not judgement.callback then
		if KSR.kx.get_ruser() == "do-not-disturb" then
			return KSR.sl.sl_send_reply(480, "Do Not Disturb")
		end
		if KSR.kx.get_ruser() == "forwarded" then KSR.setuser("elsewhere") end
	end
	use_next_hop()
	relay()
end

function outgoing()
	rp.branch()
	if KSR.pv.geti("$avp(rp_rank)") > 0 then
		KSR.hdr.append("X-Media-DSCP: 44\r\n")
	end
end

function voicemail()
	local again = rp.failure()
	if again == nil then return end
	if again then return relay() end
	local unavailable = KSR.tm.t_check_status("480") > 0 and KSR.kx.get_ruser() ~= "voicemail"
	if unavailable and KSR.pv.geti("$avp(rp_callback)") == 0 then
		KSR.setuser("voicemail")
		use_next_hop()
		relay()
	end
end

rp.attach()
