-- SPDX-License-Identifier: BSD-3-Clause
-- Shows the P-flag and the Path Segment Identifier of draft-ietf-spring-srv6-path-segment, and the
-- labels that are PSIDs (RFC 9545). Put this file into Wireshark's folder of personal Lua plugins.

local psid = Proto("psid", "Path Segment")

local flag = ProtoField.bool("psid.flag", "P-flag")
local address = ProtoField.ipv6("psid.id", "PSID")
local label = ProtoField.uint32("psid.label", "PSID label")
psid.fields = { flag, address, label }

local routed = ProtoExpert.new("psid.routed", "The PSID is, or will become, the destination",
    expert.group.PROTOCOL, expert.severity.WARN)
psid.experts = { routed }

psid.prefs.bit = Pref.uint("P-flag bit", 7, "The flag's bit in the SRH, from 0 at the left to 7")
psid.prefs.labels = Pref.range("PSID labels", "", "The labels that are PSIDs, such as 15000-15999",
    1048575)

local srh_flags = Field.new("ipv6.routing.srh.flags")
local destinations = Field.new("ipv6.dst")
local mpls_labels = Field.new("mpls.label")

local ENTROPY_INDICATOR = 7

local function is_psid_label(value)
    for first, last in string.gmatch(tostring(psid.prefs.labels), "(%d+)%-?(%d*)") do
        if value >= tonumber(first) and value <= (tonumber(last) or tonumber(first)) then
            return true
        end
    end
    return false
end

local function destination_before(offset)
    local found
    for _, each in ipairs({ destinations() }) do
        found = each.offset < offset and each.range or found
    end
    return found
end

local function dissect_srh(flags, tree)
    local frame, start = flags.source, flags.offset - 5
    local is_set = flags.range:bitfield(psid.prefs.bit % 8, 1) == 1
    local item = tree:add(psid, flags.range)
    item:add(flag, flags.range, is_set)

    local segments_left, last_entry = frame(start + 3, 1):uint(), frame(start + 4, 1):uint()
    local at = start + 8 + 16 * last_entry
    if not is_set or 2 * (last_entry + 1) > frame(start + 1, 1):uint() or at + 16 > frame:len() then
        return
    end
    local entry, destination = frame(at, 16), destination_before(start)
    item:add(address, entry)
    item:append_text(", PSID: " .. tostring(entry:ipv6()))
    if segments_left > last_entry or (destination and destination:bytes() == entry:bytes()) then
        item:add_proto_expert_info(routed)
    end
end

function psid.dissector(_, _, tree)
    for _, flags in ipairs({ srh_flags() }) do
        dissect_srh(flags, tree)
    end
    local is_entropy = false
    for _, entry in ipairs({ mpls_labels() }) do
        if not is_entropy and is_psid_label(entry.value) then
            tree:add(psid, entry.range):add(label, entry.range, entry.value)
        end
        is_entropy = not is_entropy and entry.value == ENTROPY_INDICATOR
    end
end

register_postdissector(psid)
