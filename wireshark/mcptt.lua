-- Dissects MONP (3GPP TS 24.379 clause 15) and the discovery messages of mcptt-bench.
-- Copy it to Wireshark's personal Lua plugins folder, or run: tshark -X lua_script:mcptt.lua -r CAPTURE

local monp = Proto("monp", "MCPTT Off-Network Protocol")
local discovery = Proto("mcdisc", "mcptt-bench Discovery")

---@type table<integer, string[]> By message type: its name, and then its fields in order.
local messages = {
    { "GROUP CALL PROBE", "group" },
    { "GROUP CALL ANNOUNCEMENT", "call_id", "call_type", "refresh", "start_time", "change_time", "group", "sdp", "originator", "changer" },
    { "GROUP CALL ACCEPT", "call_id", "call_type", "group", "sender" },
    { "GROUP CALL EMERGENCY END", "call_id", "change_time", "changer", "group", "originator" },
    { "GROUP CALL IMMINENT PERIL END", "call_id", "change_time", "changer", "group", "originator" },
    { "GROUP CALL BROADCAST", "call_id", "call_type", "originator", "group", "sdp" },
    { "GROUP CALL BROADCAST END", "call_id", "group", "originator" },
    { "PRIVATE CALL SETUP REQUEST", "call_id", "commencement", "call_type", "caller", "callee", "sdp" },
    { "PRIVATE CALL RINGING", "call_id", "caller", "callee" },
    { "PRIVATE CALL ACCEPT", "call_id", "caller", "callee", "sdp" },
    { "PRIVATE CALL REJECT", "call_id", "reason", "caller", "callee" },
    { "PRIVATE CALL RELEASE", "call_id", "caller", "callee" },
    { "PRIVATE CALL RELEASE ACK", "call_id", "caller", "callee" },
    { "PRIVATE CALL ACCEPT ACK", "call_id", "caller", "callee" },
    { "PRIVATE CALL EMERGENCY CANCEL", "call_id", "caller", "callee" },
    { "PRIVATE CALL EMERGENCY CANCEL ACK", "call_id", "caller", "callee" },
    { "GROUP EMERGENCY ALERT", "group", "originator", "organisation" },
    { "GROUP EMERGENCY ALERT ACK", "group", "originator", "sender" },
    { "GROUP EMERGENCY ALERT CANCEL", "group", "originator", "sender" },
    { "GROUP EMERGENCY ALERT CANCEL ACK", "group", "originator", "sender" },
}

---@type table<integer, string>
local names = {}
for code, message in ipairs(messages) do names[code] = message[1] end

---@type table<string, integer> Octets of the fixed fields. Every other has two octets of length in front.
local sizes = { call_id = 2, call_type = 1, commencement = 1, reason = 1, refresh = 2, start_time = 5, change_time = 5 }

---@type table<string, ProtoField>
local fields = {
    type = ProtoField.uint8("monp.type", "Message type", base.DEC, names),
    call_id = ProtoField.uint16("monp.call_id", "Call identifier"),
    call_type = ProtoField.uint8("monp.call_type", "Call type", base.DEC,
        { "Basic group", "Broadcast group", "Emergency group", "Imminent peril group", "Private", "Emergency private" }),
    commencement = ProtoField.uint8("monp.commencement", "Commencement mode", base.DEC, { [0] = "Automatic", "Manual" }),
    reason = ProtoField.uint8("monp.reason", "Reason", base.DEC,
        { [0] = "Reject", "Media failure", "Busy", "Security failure", "Failed" }),
    refresh = ProtoField.uint16("monp.refresh", "Refresh interval in ms"),
    start_time = ProtoField.uint64("monp.start_time", "Call start time"),
    change_time = ProtoField.uint64("monp.change_time", "Last call type change time"),
    optional = ProtoField.bytes("monp.optional", "Optional elements"),
}
for _, name in ipairs({ "caller", "callee", "group", "originator", "sender", "changer", "organisation", "sdp" }) do
    fields[name] = ProtoField.string("monp." .. name, name)
end
monp.fields = fields

---Where each field is, and where the last one ends. Nil if the message is unknown or cut short.
---@param buffer Tvb
---@return table[]|nil, integer|nil
local function layout(buffer)
    local message = buffer:len() > 0 and messages[buffer(0, 1):uint()]
    if not message then return nil end
    local places, at = {}, 1
    for index = 2, #message do
        local size = sizes[message[index]]
        if not size then
            if at + 2 > buffer:len() then return nil end
            size, at = buffer(at, 2):uint(), at + 2
        end
        if size == 0 or at + size > buffer:len() then return nil end
        places[#places + 1], at = { message[index], buffer(at, size) }, at + size
    end
    return places, at
end

---@param buffer Tvb
---@param packet Pinfo
---@param root TreeItem
function monp.dissector(buffer, packet, root)
    local tree = root:add(monp, buffer())
    local places, rest = layout(buffer)
    packet.cols.protocol = "MONP"
    if not places then
        tree:add_expert_info(PI_MALFORMED, PI_ERROR, "Unknown message type, or a field is cut short")
        return
    end
    tree:add(fields.type, buffer(0, 1))
    for _, place in ipairs(places) do
        local item = tree:add(fields[place[1]], place[2])
        -- That also tells Wireshark where the call's RTP is.
        if place[1] == "sdp" then Dissector.get("sdp"):call(place[2]:tvb(), packet, item) end
    end
    if rest < buffer:len() then tree:add(fields.optional, buffer(rest)) end
    packet.cols.protocol = "MONP"
    packet.cols.info = names[buffer(0, 1):uint()]
end

---A run with no outside UE uses free ports, so a message is also known by a user or group ID that is a URI.
---@param buffer Tvb
---@param packet Pinfo
---@param root TreeItem
---@return boolean
local function guess_monp(buffer, packet, root)
    for _, place in ipairs(layout(buffer) or {}) do
        if not sizes[place[1]] then
            if not place[2]:raw():match("^%a+:%g+$") then return false end
            monp.dissector(buffer, packet, root)
            return true
        end
    end
    return false
end

---@type table<integer, string>
local kinds = { "Announcement", "Request for users", "Request for a group", "Response" }

---@type table<string, ProtoField>
local found = {
    type = ProtoField.uint8("mcdisc.type", "Message type", base.DEC, kinds),
    transaction = ProtoField.uint16("mcdisc.transaction", "Transaction"),
    lifetime = ProtoField.uint32("mcdisc.lifetime", "Lifetime in ms"),
    layer_2_id = ProtoField.uint24("mcdisc.layer_2_id", "Layer-2 ID", base.HEX),
    ipv4 = ProtoField.ipv4("mcdisc.ipv4", "Address"),
    ipv6 = ProtoField.ipv6("mcdisc.ipv6", "Address"),
    user = ProtoField.string("mcdisc.user", "User ID"),
    target = ProtoField.string("mcdisc.target", "Target"),
}
discovery.fields = found

---@param buffer Tvb
---@param packet Pinfo
---@param root TreeItem
---@return boolean
local function guess_discovery(buffer, packet, root)
    if buffer:len() < 20 or buffer(0, 3):raw() ~= "MD\1" then return false end
    local tree, size = root:add(discovery, buffer()), buffer(13, 1):uint() == 6 and 16 or 4
    packet.cols.protocol, packet.cols.info = "MCDISC", kinds[buffer(3, 1):uint()] or "Unknown"
    tree:add(found.type, buffer(3, 1))
    tree:add(found.transaction, buffer(4, 2))
    tree:add(found.lifetime, buffer(6, 4))
    tree:add(found.layer_2_id, buffer(10, 3))
    local at, field = 14 + size, found.user
    if at <= buffer:len() then tree:add(size == 4 and found.ipv4 or found.ipv6, buffer(14, size)) end
    while at < buffer:len() and at + 1 + buffer(at, 1):uint() <= buffer:len() and buffer(at, 1):uint() > 0 do
        tree:add(field, buffer(at + 1, buffer(at, 1):uint()))
        at, field = at + 1 + buffer(at, 1):uint(), found.target
    end
    if at ~= buffer:len() then tree:add_expert_info(PI_MALFORMED, PI_ERROR, "A field is empty or cut short") end
    return true
end

DissectorTable.get("udp.port"):add(8809, monp)
monp:register_heuristic("udp", guess_monp)
discovery:register_heuristic("udp", guess_discovery)
