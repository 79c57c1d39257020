-- Wireshark dissector for FairCast's stamps and reports. docs/reference/protocol.md
-- has the layouts. Copy this file to ~/.local/lib/wireshark/plugins/, or run
--   tshark -X lua_script:faircast.lua -Y 'faircast || faircast_stamp'

local PORT, MAGIC, VERSION, LAST_STAMP_VERSION = 6797, 0xfc, 1, 3
local OPTION, STAMP_LEN = 0x1e, 12
local TICK_MS = 2 ^ 18 / 1e6
local RESPONSIVE, NO_ROUTE = 255, 255

local report = Proto("faircast", "FairCast report")
local stamp = Proto("faircast_stamp", "FairCast stamp")

local KINDS = {
    "Complaint", "Tally", "Join query", "Join reply", "Greeting", "Seal", "Challenge", "Answer",
    "Standing", [13] = "Invitation", [14] = "Pulse", [16] = "Question", [17] = "Reply", [18] = "Receipt",
    [19] = "Padding", [20] = "Terms", [21] = "Command", [24] = "Hosts",
}
local CAUSES = {
    [0] = "queue", "link", "collision", "paper", "downstream", [6] = "relief", [7] = "share",
}

-- Takes rows of a key, a type, a label and the type's own arguments.
local function fields(prefix, rows)
    local made = {}
    for _, row in ipairs(rows) do
        made[row[1]] = ProtoField[row[2]](prefix .. row[1], row[3], row[4], row[5], row[6])
    end
    return made
end

local s = fields("faircast_stamp.", {
    { "version", "uint8", "Version", base.DEC, nil, 0xf0 },
    { "run", "uint8", "Run", base.DEC, nil, 0x0f },
    { "ttl", "uint8", "TTL when stamped" },
    { "lambda", "uint8", "Lambda" },
    { "survival", "uint8", "Survival" },
    { "sent", "uint16", "Sent over this hop" },
    { "offered", "uint16", "Offered to the first router" },
    { "time", "uint16", "Time" },
    { "origin_time", "uint16", "Origin time" },
})
local f = fields("faircast.", {
    { "magic", "uint8", "Magic", base.HEX },
    { "version", "uint8", "Version" },
    { "mac", "ether", "Sender" },
    { "mtu", "uint16", "MTU" },
    { "host", "ether", "Bridged host" },
    { "record", "none", "Record" },
    { "kind", "uint8", "Kind", base.DEC, KINDS },
    { "length", "uint8", "Length" },
    { "unknown", "bytes", "Not known to this dissector" },
})
local c = fields("faircast.complaint.", {
    { "cause", "uint8", "Cause", base.DEC, CAUSES, 0xf0 },
    { "hops", "uint8", "Hops left", base.DEC, nil, 0x0f },
    { "sequence", "uint8", "Sequence" },
    { "lambda", "uint16", "Lambda" },
    { "rate", "uint8", "Rate" },
    { "subject", "uint32", "Subject", base.HEX },
    { "origin", "ether", "Origin" },
    { "address", "ipv4", "Address" },
    { "copies", "bool", "The subject goes by copies", 8, nil, 0x80 },
    { "only_senders", "bool", "Only for the subject's senders", 8, nil, 0x40 },
    { "stream", "bool", "The subject may be video", 8, nil, 0x20 },
    { "group", "bool", "The subject is a group", 8, nil, 0x10 },
    { "spare_hops", "uint8", "Spare hops", base.DEC, nil, 0x0f },
    { "headroom", "uint8", "Headroom" },
    { "link_rate", "uint8", "The link's rate" },
})
local t = fields("faircast.tally.", {
    { "flow", "uint64", "Flow", base.HEX },
    { "next_hop", "ether", "Next hop" },
})
local j = fields("faircast.join.", {
    { "ipv6", "bool", "IPv6 group", 8, nil, 1 },
    { "asks", "bool", "Asks for an answer", 8, nil, 2 },
    { "ended", "bool", "The source has ended", 8, nil, 4 },
    { "has_suspect", "bool", "A suspect follows", 8, nil, 8 },
    { "fixed", "bool", "Configured to relay", 8, nil, 32 },
    { "copies", "bool", "Sends copies", 8, nil, 64 },
    { "calm", "bool", "Speaks seldom", 8, nil, 128 },
    { "serial", "uint8", "Serial" },
    { "round", "uint16", "Round" },
    { "origin", "uint32", "Origin", base.HEX },
    { "cost", "uint8", "Cost" },
    { "hold", "uint8", "Hold" },
    { "children", "uint8", "Children", base.DEC, nil, 0xc0 },
    { "spur", "uint8", "Spur", base.DEC, nil, 0x3f },
    { "hops", "uint8", "Hops" },
    { "group", "ipv4", "Group" },
    { "group6", "ipv6", "Group" },
    { "path", "uint16", "Path", base.HEX },
    { "suspect", "uint16", "Suspect", base.HEX },
    { "second", "uint16", "Second upstream", base.HEX },
})
local pu = fields("faircast.pulse.", {
    { "calls", "bool", "Calls for pulses", 8, nil, 1 },
    { "claims", "bool", "Claims its copies", 8, nil, 2 },
    { "gap", "uint8", "Gap, in units of 50 ms" },
    { "promised", "uint8", "Pulses to follow" },
    { "clock", "uint16", "Clock in milliseconds" },
    { "neighbor", "uint16", "Neighbour", base.HEX },
    { "history", "uint32", "Heard", base.HEX },
})
local a = fields("faircast.", {
    { "seal.serial", "uint64", "Serial" },
    { "seal.tag", "bytes", "Tag" },
    { "invited", "uint32", "Neighbour", base.HEX },
    { "invited.calls", "uint8", "Calls have priority", base.DEC, nil, 2 },
    { "invited.ecn", "uint8", "May use ECN", base.DEC, nil, 1 },
    { "challenge.mac", "ether", "Neighbour" },
    { "answer.serial", "uint64", "Serial of the challenge" },
})

local m = fields("faircast.standing.", {
    { "subject", "uint32", "Subject", base.HEX },
    { "rate", "uint8", "Rate" },
    { "tag", "uint16", "Member", base.HEX },
    { "loss", "uint8", "Its loss" },
    { "hops", "uint8", "Hops left", base.DEC, nil, 0xe0 },
    { "age", "uint8", "Age in seconds", base.DEC, nil, 0x1f },
})

local q = fields("faircast.survey.", {
    { "id", "uint32", "Survey", base.HEX },
    { "hops", "uint8", "Hops left" },
    { "question", "bytes", "Question" },
    { "origin", "uint32", "Router", base.HEX },
    { "part", "uint8", "Part", base.DEC, nil, 0xf0 },
    { "parts", "uint8", "Parts", base.DEC, nil, 0x0f },
    { "reply", "bytes", "Reply" },
    { "received", "uint8", "Part received" },
    { "padding", "bytes", "Padding" },
})
local k = fields("faircast.terms.", {
    { "flow", "uint64", "Flow", base.HEX },
    { "tolerance", "uint16", "Tolerance" },
    { "weight", "uint16", "Weight" },
    { "urgent", "uint8", "Urgent" },
    { "max_delay", "uint8", "Most delay" },
    { "hops", "uint8", "Hops so far" },
    { "name", "string", "Class" },
})

local function values(...)
    local all = {}
    for _, group in ipairs({ ... }) do
        for _, value in pairs(group) do all[#all + 1] = value end
    end
    return all
end

local function expert_of(name, text, group)
    return ProtoExpert.new(name, text, expert.group[group], expert.severity.WARN)
end

local short = expert_of("faircast.truncated", "Cut short", "MALFORMED")
local foreign = expert_of("faircast.unknown_version", "Unknown version", "UNDECODED")
local foreign_stamp = expert_of("faircast_stamp.unknown_version", "Unknown version", "UNDECODED")

stamp.fields, stamp.experts = values(s), { foreign_stamp }
report.fields, report.experts = values(f, c, t, j, pu, a, m, q, k), { short, foreign }

-- Walks `tvb` from `at` to `stop`, and raises SHORT rather than pass the end.
local Reader, SHORT = {}, {}
Reader.__index = Reader

local function reader(tvb, tree, at, stop)
    return setmetatable({ tvb = tvb, tree = tree, at = at, stop = stop }, Reader)
end

function Reader:left() return self.stop - self.at end

function Reader:take(len)
    if len > self:left() then error(SHORT) end
    self.at = self.at + len
    return self.tvb(self.at - len, len)
end

-- `explain`, if given, turns the number into words. Returns the bytes.
function Reader:field(field, len, explain)
    local range = self:take(len)
    local item = self.tree:add(field, range)
    local words = explain and explain(range:uint())
    if words then item:append_text(" (" .. words .. ")") end
    return range
end

-- One byte that several fields share.
function Reader:bits(...)
    local range = self:take(1)
    for _, field in ipairs({ ... }) do self.tree:add(field, range) end
    return range
end

function Reader:list(field, len)
    while self:left() >= len do self:field(field, len) end
end

function Reader:rest(field)
    if self:left() > 0 then self:field(field, self:left()) end
end

-- Returns what `read` does, or nothing if the bytes ran out.
function Reader:try(read)
    local ok, result = pcall(read, self)
    if ok then
        self:rest(f.unknown)
        return result
    end
    if result ~= SHORT then error(result, 0) end
    self.tree:add_proto_expert_info(short)
end

local function percent(share) return string.format("%.1f%%", 100 * share) end

local function of_255(n) return percent(n / 255) end

local function rate(n) return string.format("%.0f kbit/s", 2 ^ (n / 8) * 8e-3) end

local function clock(ticks) return string.format("%.1f ms", ticks * TICK_MS) end

local function add_stamp(range, tree)
    local r = reader(range:tvb(), tree:add(stamp, range), 0, STAMP_LEN)
    local version = r:bits(s.version, s.run):bitfield(0, 4)
    if version < VERSION or version > LAST_STAMP_VERSION then
        r.tree:add_proto_expert_info(foreign_stamp)
        return
    end
    r:field(s.ttl, 1)
    r:field(s.lambda, 1, function(n)
        return n == RESPONSIVE and "has congestion control" or of_255(n)
    end)
    local survival = r:field(s.survival, 1, of_255)
    local sent = r:field(s.sent, 2)
    r:field(s.offered, 2)
    r:field(s.time, 2, clock)
    r:field(s.origin_time, 2, clock)
    r.tree:append_text(", sent " .. sent:uint() .. ", survival " .. of_255(survival:uint()))
end

-- Each reads a record's body, and may return a summary.

local function complaint(r)
    local cause = r:bits(c.cause, c.hops):bitfield(0, 4)
    local function level(n) return n == 0 and "withdrawn" or percent(n / 65535) end
    r:field(c.sequence, 1)
    local lambda = r:field(c.lambda, 2, level)
    r:field(c.rate, 1, rate)
    r:field(c.subject, 4)
    r:field(c.origin, 6)
    if r:left() >= 4 then r:field(c.address, 4) end
    if r:left() >= 3 then
        r:bits(c.copies, c.only_senders, c.stream, c.group, c.spare_hops)
        r:field(c.headroom, 1, function(n) return string.format("%.2f times", 2 ^ (n / 8)) end)
        r:field(c.link_rate, 1, function(n) return n == 0 and "unknown" or rate(n + 32) end)
    end
    return (CAUSES[cause] or "cause " .. cause) .. " " .. level(lambda:uint())
end

local function tally(r)
    r:field(t.flow, 8)
    r:field(t.next_hop, 6)
    add_stamp(r:take(STAMP_LEN), r.tree)
end

local function join(r)
    local flags = r:bits(j.ipv6, j.asks, j.ended, j.has_suspect, j.fixed, j.copies, j.calm)
    r:field(j.serial, 1)
    r:field(j.round, 2)
    r:field(j.origin, 4)
    r:field(j.cost, 1, function(n) return n == NO_ROUTE and "no route" end)
    r:field(j.hold, 1, function(n) return string.format("%.1f s", n / 10) end)
    r:bits(j.children, j.spur)
    local hops = r:field(j.hops, 1):uint()
    local group = flags:bitfield(7) == 1 and r:field(j.group6, 16):ipv6()
        or r:field(j.group, 4):ipv4()
    for _ = 1, hops do r:field(j.path, 2) end
    if flags:bitfield(4) == 1 then r:field(j.suspect, 2) end
    if flags:bitfield(3) == 1 then r:field(j.second, 2) end
    return tostring(group)
end

local function seal(r)
    r:field(a["seal.serial"], 8)
    r:field(a["seal.tag"], 8)
    r:list(a["seal.tag"], 8)
end

local function challenge(r) r:list(a["challenge.mac"], 6) end

local function answer(r) r:list(a["answer.serial"], 8) end

local function standing(r)
    r:field(m.subject, 4)
    r:field(m.rate, 1, rate)
    while r:left() >= 4 do
        r:field(m.tag, 2)
        r:field(m.loss, 1, of_255)
        r:bits(m.hops, m.age)
    end
end

local function question(r)
    r:field(q.id, 4)
    r:field(q.hops, 1)
    r:rest(q.question)
end

local function reply(r)
    r:field(q.id, 4)
    if r:left() == 0 then return "that asks for credit" end
    r:field(q.origin, 4)
    r:bits(q.part, q.parts)
    r:rest(q.reply)
end

local function receipt(r)
    r:field(q.id, 4)
    while r:left() >= 5 do
        r:field(q.origin, 4)
        r:field(q.received, 1)
    end
end

local function padding(r) r:rest(q.padding) end

local function terms(r)
    r:field(k.flow, 8)
    if r:left() == 0 then return "withdrawn" end
    r:field(k.tolerance, 2, function(n) return percent(n / 65535) end)
    r:field(k.weight, 2, function(n) return string.format("%.2f", n / 256) end)
    r:field(k.urgent, 1)
    r:field(k.max_delay, 1, function(n) return n > 0 and 4 * n .. " ms" end)
    r:field(k.hops, 1)
    local len = r:take(1):uint()
    if len > 0 then r.tree:add(k.name, r:take(len)) end
end

local function invitation(r)
    while r:left() >= 5 do
        r:field(a.invited, 4)
        r:bits(a["invited.calls"], a["invited.ecn"])
    end
end

local function pulse(r)
    if r:left() == 0 then return end
    r:bits(pu.calls, pu.claims)
    if r:left() < 4 then return end
    r:field(pu.gap, 1)
    r:field(pu.promised, 1)
    r:field(pu.clock, 2)
    while r:left() >= 6 do
        r:field(pu.neighbor, 2)
        r:field(pu.history, 4)
    end
end

local function hosts(r) r:list(f.host, 6) end

local function nothing() end

local BODIES = {
    complaint, tally, join, join, nothing, seal, challenge, answer, standing,
    [13] = invitation, [16] = question, [17] = reply, [18] = receipt, [19] = padding, [20] = terms,
    [14] = pulse, [21] = question, [24] = hosts,
}

local function record(r)
    local start, head = r.at, r:take(2)
    local kind, len = head(0, 1):uint(), head(1, 1):uint()
    local stop = math.min(r.at + len, r.stop)
    local tree = r.tree:add(f.record, r.tvb(start, stop - start))
    tree:add(f.kind, head(0, 1))
    tree:add(f.length, head(1, 1))
    local summary = reader(r.tvb, tree, r.at, stop):try(BODIES[kind] or nothing)
    local title = (KINDS[kind] or "Kind " .. kind) .. (summary and " " .. summary or "")
    tree:set_text(title)
    if len > r:left() then error(SHORT) end
    r.at = stop
    return title
end

function report.dissector(tvb, pinfo, tree)
    if tvb:len() == 0 or tvb(0, 1):uint() ~= MAGIC then return 0 end
    pinfo.cols.protocol = "FairCast"
    local titles = {}
    local function read(r)
        r:field(f.magic, 1)
        if r:field(f.version, 1):uint() ~= VERSION then
            r.tree:add_proto_expert_info(foreign)
            return "Report of an unknown version"
        end
        r:field(f.mac, 6)
        local mtu = r:field(f.mtu, 2, function(n) return n == 0 and "stopping" end)
        while r.at < tvb:reported_len() do titles[#titles + 1] = record(r) end
        return mtu:uint() == 0 and "Farewell" or "Report"
    end
    local title = reader(tvb, tree:add(report, tvb()), 0, tvb:len()):try(read)
    pinfo.cols.info = (title or "Report, cut short")
        .. (#titles > 0 and ": " .. table.concat(titles, ", ") or "")
    return tvb:len()
end

DissectorTable.get("udp.port"):add(PORT, report)

-- Wireshark lets nobody register for an IPv6 option, so stamps are picked up after it has read the
-- packet. Other experiments share the option's number; the header around it must be a stamp's too.
local carriers = {
    { header = Field.new("ip"), len = 36, at = 20, prefix = { OPTION, 16 } },
    { header = Field.new("ipv6.hopopts"), len = 16, at = 1, prefix = { 1, OPTION, STAMP_LEN } },
}

local function find_stamp(carrier, header)
    local tvb, at = header.source, header.offset + carrier.at
    if header.len ~= carrier.len or at + #carrier.prefix + STAMP_LEN > tvb:len() then return end
    for index, byte in ipairs(carrier.prefix) do
        if tvb(at + index - 1, 1):uint() ~= byte then return end
    end
    return tvb(at + #carrier.prefix, STAMP_LEN)
end

-- In a probe, and in batman-adv's frames, a stamp comes last, after a magic number.
local TRAILER = 0xfa1ca57e

function stamp.dissector(tvb, _, tree)
    local trailer = tvb:len() - STAMP_LEN - 4
    if trailer > 0 and tvb(trailer, 4):uint() == TRAILER then
        add_stamp(tvb(trailer + 4, STAMP_LEN), tree)
    end
    for _, carrier in ipairs(carriers) do
        for _, header in ipairs({ carrier.header() }) do
            local range = find_stamp(carrier, header)
            if range then add_stamp(range, tree) end
        end
    end
end

register_postdissector(stamp)
