# What each model and field means to someone who has only the schema. A test asks for every field.
# Other keywords are laid over the generated schema, to state rules that a model checks in code.
# `never` is a schema that no valid message matches.

# What an Industrial Agent sends.

Trajectory:
  description: A workflow's phases, and the QoS profiles that each can run on.
  never: {required: [elastic, recovery], properties: {elastic: {const: true}, recovery: {const: ask}}}
  fields:
    workflow_id: Your name for the workflow.
    device: The robot's side of the traffic.
    phases: {description: In the order in which they run. Their names must differ., minItems: 1}
    domain: The stretch of network, for each phase that names no other.
    envelope_id: The envelope, of any of its domains, that the plan was made against. By default the latest.
    server: The application's side of the traffic. Without it, all of the device's traffic is meant.
    start_at: The planned start. By default now.
    priority: A higher one keeps its capacity longer in a drop. At admission it displaces nobody, unless with `preempt`.
    recovery: >-
      With `ask`, the agent answers a `cap_change` with `adapt`. With `auto`, the Broker takes the best declared
      profile that fits.
    min_confidence: The least `confidence` that an envelope must give each phase's profile.
    elastic: >-
      Have only the last fallback of each phase promised. A better profile is lent while there is room, and taken back
      when a promise to another needs it. It makes `recovery` `auto`.
    start_within_s: >-
      Where it does not fit, wait in the domain's queue as `pending`, until this many seconds after `start_at`. The
      queue goes by priority, then by arrival. If its turn has not come by then, the verdict is `timeout`.
    recovery_timeout_s: >-
      For how many seconds it can be without its QoS before it is aborted. By default the Broker's setting.
    preempt: Let its admission make flows of a lower priority step down or wait.
    heartbeat_s: >-
      Once started, it is aborted when no command, such as `alive`, has come for this many seconds. Until then it may
      overrun its `valid_until`.
Phase:
  description: One step of a workflow. Its profile and those of its fallbacks must all differ.
  fields:
    name: Unique within the trajectory.
    profile: The QoS profile that it wants, as the domain's envelope names it.
    duration_s: How many seconds it takes on that profile.
    fallbacks: The profiles that it can make do with, best first. They need not be in the envelope at admission.
    domain: Where it runs. By default the trajectory's domain.
    device: >-
      The device's address in this domain. By default the last one that an earlier phase named for the domain, or else
      the trajectory's.
Fallback:
  description: A lesser profile that a phase can run on.
  fields:
    profile: As the domain's envelope names it.
    duration_s: How many seconds the phase takes on it. By default the phase's own.
Device:
  description: >-
    The robot's side. It needs one of `ipv4`, `ipv6` and `phone_number`; the other fields help a real network to find
    its session.
  never: {properties: {ipv4: {const: null}, ipv6: {const: null}, phone_number: {const: null}}}
  fields:
    ipv4: {description: Its address inside the mobile network., format: ipv4}
    ipv6: {description: Its address inside the mobile network., format: ipv6}
    phone_number: In E.164, with the plus sign.
    ports: Its own ports. Without any, all are meant.
    public_ipv4: {description: Its address as seen from beyond a NAT., format: ipv4}
    public_port: Its port as seen from beyond a NAT.
    supi: The subscriber's permanent identifier, such as `imsi-001010000000001`.
    dnn: The name of its session's data network.
    ip_domain: Tells sessions apart where private IPv4 addresses overlap.
    slice: Its session's network slice.
Slice:
  description: A network slice (S-NSSAI).
  fields:
    sst: The slice or service type.
    sd: The slice differentiator, as six hexadecimal digits.
Server:
  description: The application's side. It needs `ipv4` or `ipv6`.
  never: {properties: {ipv4: {const: null}, ipv6: {const: null}}}
  fields:
    ipv4: An address, or a network such as `192.0.2.0/24`.
    ipv6: An address, or a network such as `2001:db8::/64`.
    ports: Without any, all are meant.
    protocol: Without it, all are meant.
NextPhase:
  description: The body of `phase`.
  fields:
    phase: The name of the phase that follows the current one.
Adaptation:
  description: The body of `adapt`. It needs `choices`, `phases`, or both.
  never: {properties: {choices: {maxProperties: 0}, phases: {const: null}}}
  fields:
    choices: By phase, another of its declared profiles. Beside `phases`, it chooses among theirs.
    phases:
      description: >-
        These replace the current and later phases. Under `auto` each takes its best profile that fits. One that keeps
        its name and has no `device` keeps its address.
      minItems: 1
Amendment:
  description: The body of `amend`. It needs `start_at`, `phases`, or both.
  never: {properties: {start_at: {const: null}, phases: {const: null}}}
  fields:
    start_at: The new planned start. By default the one that is booked.
    phases: {description: These replace all phases., minItems: 1}
Abort:
  description: The body of `abort`.
  fields:
    reason: Kept with the commitment.
Empty:
  description: Send `{}`, or no body.
ListQuery:
  description: Asks for one page of commitments.
  fields:
    after: The `next` of the page before.
    limit: The most that the page may hold. It may hold fewer and still have a `next`.
    state: Only commitments in this state.
HistoryQuery:
  description: Asks for one page of events.
  fields:
    after: {description: 'Only events past this revision, such as the `next` of the page before.', format: int64}
    limit: The most that the page may hold. It may hold fewer and still have a `next`.

# What the Broker answers.

Verdict:
  description: The answer to a command, and to `get`.
  fields:
    ok: Whether it was carried out.
    duplicate: Whether it repeats an earlier request, and so changed nothing.
    error: Why not. Present exactly when `ok` is false.
    commitment: Null only in a refusal that concerns no known commitment.
    warnings: >-
      For people. What looks like a mistake but is no reason to refuse, such as a fallback that was never listed.
Refused:
  description: Comes in place of the answer. Tell it by `ok` being false.
  fields:
    ok: Always false.
    error: Why.
    duplicate: Always false.
    commitment: Always null.
Error:
  description: Why a request was refused.
  fields:
    code: For programs.
    message: For people. It says what was wrong, where, and what to do.
    retryable: Whether the same request, with the same `Request-Id`, may succeed later.
    options: >-
      Where room is short, the declared profiles that would fit, for each phase that does not. A list may be empty.
    earliest_start: Where room is short, the first start at which the plan would fit, if that is known. It is not held.
Code:
  description: |-
    - `invalid_request`: a field, the subject or a header is wrong.
    - `too_large`: a limit was passed.
    - `unknown_commitment`, `unknown_domain`: there is none by that name.
    - `stale_envelope`: the domain has no unexpired envelope, or the named one is expired or unknown.
    - `not_supportable`: the envelope, or the Network Agent's last word, rules out a phase's profile.
    - `key_collision`: the key or the `Request-Id` was used for something else.
    - `illegal_transition`, `already_ended`: the lifecycle does not allow it now, or any more.
    - `network_refused`: the Network Agent said no, as when the domain is full.
    - `superseded`: a later change overtook this one.
    - `timeout`: a deadline ended the commitment while the request waited.
    - `overloaded`: too many requests are waiting, or the agent has too many live commitments.
    - `unavailable`: the outcome is unknown, so repeat the request with its `Request-Id`.
Commitment:
  description: The Broker's promise to one run of a workflow.
  fields:
    commitment_id: '`<agent>.<key>`.'
    idempotency_key: The key in its ID.
    workflow_id: As in its trajectory.
    envelope_id: The envelope that it was admitted against, in the current phase's domain.
    valid_until: >-
      The schedule's end plus the Broker's grace. It is aborted if it has not ended by then, unless it has a heartbeat
      or its clock stands still.
    trajectory: As declared, with any new phases of an accepted `adapt`, and the changes of an `amend`.
    schedule: The current and later phases, as agreed.
    state: Where it is in its lifecycle.
    trace_id: The W3C trace that it belongs to.
    revision: Rises by one with each event but `rejected`. Of two copies, the higher is the newer.
    phase: The current phase. Null before `start`.
    reason: Why it ended. Null until then.
    enforcement: What the Network Agent of the current phase's domain has answered.
    at_risk: A warning of trouble ahead, which ends nothing by itself. Absent while the whole plan holds.
    options: >-
      While `recovering`, each affected phase's usable profiles, best first. With an empty list it waits for room.
    deadline: While `recovering`, when it is aborted unless it has recovered. It counts from when the trouble begins.
    degraded_since: While `recovering`, since when the current phase has lacked its profile. Absent for trouble ahead.
    paused_until: Present while it is paused. It is aborted then, unless it has been resumed.
AtRisk:
  description: The first phase that cannot have its profile as things stand.
  fields: &risk
    phase: The phase's name.
    from: When the lack of room begins.
    reason: For people.
State:
  description: |-
    - `pending`: the network has not admitted it yet, or it waits in the queue.
    - `committed`: admitted, and waiting for `start`.
    - `active`: a phase is running, or is paused.
    - `recovering`: it needs an `adapt`, waits for room, or the network has not answered an `adapt` yet.
    - `released`: ended by `done`.
    - `aborted`: ended in any other way.
Slot:
  description: When a phase is planned to run, and on which profile.
  fields: &slot
    phase: The phase's name.
    profile: The one of its declared profiles that is chosen.
    start: When it is planned to begin.
    end: When it is planned to end. Nothing switches by the clock.
    domain: Where it runs. Absent if no phase has named another domain than the trajectory's.
Enforcement:
  description: What the Network Agent has answered.
  fields:
    status: '`pending` while a policy command has no result. `applied` once `profile` is in force.'
    profile: The profile that was last in force. Null while the flow waits for room.
    confirmed: False where the network accepts a request but never says whether it is in force.
Event:
  description: One step in a commitment's history.
  fields:
    type: What happened. It is also the last token of the subject.
    at: When the Broker decided it.
    commitment: As it is after the event. Null only on a `rejected` that concerns no known commitment.
    detail: What the type adds.
EventType:
  description: |-
    - `submit`, `start`, `phase`, `adapt`, `done`, `abort`, `pause`, `resume`, `amend`: that command was carried out.
    - `commit_ack`, `commit_fail`: the network admitted it, or did not.
    - `cap_change`: the network can carry less, or more. If the state is now `recovering`, answer with `adapt`.
    - `recover_ack`: the network carries the new plan, and it is `active` again.
    - `adapt_fail`: the new plan was not taken, and the old one goes on.
    - `recover_fail`: no declared profile had room by the recovery's deadline, and it is `aborted`.
    - `timeout`: a deadline ended it.
    - `enforcement`: the Network Agent has answered, or has queued it, or what the commitment shows has changed, such as
      `at_risk`.
    - `rejected`: a command was refused. This changes nothing, and is not in the history.
Detail:
  description: What an event adds to its commitment. Each type fills its own few fields.
  fields:
    domain: On `enforcement` and `cap_change`, whose answer or report it is. Only where the slots have a domain.
    enforcement: Beside `domain`, how that domain stands. The commitment's own `enforcement` is the current phase's.
    kind: On `cap_change`, one of `degraded`, `restored` and `lost`.
    reason: For people.
    options: On `cap_change`, each affected phase's usable profiles, best first. A list may be empty.
    deadline: On `cap_change`, the deadline that is running. While `recovering`, `adapt` must come before it.
    choices: On `adapt`, the proposed profile of each phase.
    verb: On `rejected`, the command's verb.
    request_id: On `rejected`, the command's `Request-Id`.
    error: On `rejected`, why.
HistoryPage:
  description: One page of a commitment's events.
  fields:
    ok: Always true.
    events: Oldest first.
    next: Send it back as `after`. Null on the last page.
CommitmentPage:
  description: One page of commitments.
  fields:
    ok: Always true.
    commitments: In the order of their IDs.
    next: Send it back as `after`. Null on the last page.
SyncReport:
  description: What a pass of the State Synchronizer found.
  fields:
    ok: Always true.
    checked: How many commitments it compared.
    drift: How many findings there were, also where the list is cut.
    findings: The first thousand.
    unreachable: The domains whose Network Agent did not answer. They were not compared.
Finding:
  description: One difference between the Broker and a Network Agent.
  fields:
    commitment_id: '`<agent>.<key>`.'
    domain: Where it was found.
    kind: >-
      The reservation is `missing` or `different`, is `leaked` by a commitment that has ended, or is an `orphan` that
      the Broker never heard of.
    action: What the Broker did about it.

# The Network Agent's side.

Envelope:
  description: Which profiles a domain can carry, and when.
  fields:
    envelope_id: Give each envelope a new one. A trajectory may name it.
    domain: The same as in the subject.
    issued_at: The highest is the latest envelope. One that is dated more than 5 s ahead is refused.
    valid_until: After this, the Broker decides nothing on its word.
    segments: They should cover the whole planning window. Nothing can be carried in a gap.
    features: >-
      What its Network Agent can do beyond the basics. With `allotment`, it honours every field of a policy command, such
      as `agreed`, `queue` and `up_to`, and reports a `standing`. Without, a trajectory with `elastic`, `preempt` or
      `start_within_s` is refused.
Segment:
  description: A stretch of time over which the same profiles can be carried.
  fields:
    start: When it begins.
    end: Not before `start`.
    profiles: >-
      By name, every profile that the domain could carry, also when it is full. One that is left out is withdrawn from
      those who use it.
    scarce: By resource, the profiles that are full or unlisted for want of it. It lets a planner say what is short.
Support:
  description: How well a profile can be carried.
  fields:
    available: How many further flows fit. It helps planning; the Network Agent decides admission.
    confidence: The chance that the profile can be carried over the segment.
PolicyCommand:
  description: The whole wanted state of a commitment in one domain, so that the newest command alone is enough.
  fields:
    commitment_id: '`<agent>.<key>`.'
    policy_revision:
      description: Only rises for a commitment ID. It follows the clock in microseconds, so it needs 64 bits.
      format: int64
    action: What to do.
    not_after: After this, answer `expired` and change nothing. Null on `release`.
    device: The robot's side of the traffic. Only `release` may lack it.
    server: The application's side of the traffic. Without it, all of the device's traffic is meant.
    priority: A higher one should keep its capacity longer in a drop.
    phase: The phase whose profile `activate` and `switch` apply. With `leave`, the one that runs in this domain.
    schedule: The current and later phases in this domain, with gaps while it is in another. Empty on `release`.
    agreed: >-
      It only moves what was admitted, as after a late start or onto a fallback. Do not refuse it for lack of room: give
      the flow a lower profile, or let it wait.
    tentative: Another domain may yet refuse this change, so keep the earlier booking's room until the next command.
    paused: The workflow's clock stands still, so keep what is left of its schedule booked ahead of now.
    elastic: Book only the last of each slot's `modes`, and lend the running phase more while there is room.
    preempt: To admit it, room may be taken from lower priorities.
    queue: On `reserve`, asks for the answer `queued` and a place in the queue, in place of a refusal for lack of room.
Queueing:
  description: A request for a place in the queue. The place holds no capacity, and any later command gives it up.
  fields:
    since: When the workflow was submitted. Within a priority, the earlier goes first.
    start: The start that the schedule assumes. The phases in this domain may begin later.
    until: The latest start that will do.
    ahead: Any start up to `until` may be offered in advance. Otherwise its turn comes when it can begin at once.
    place_only: Book nothing even if it fits, since the envelope does not list the schedule.
    elsewhere: It waits in another domain's queue now. Keep its place here from `start` on, and offer it no turn.
Action:
  description: |-
    - `reserve`: book the whole schedule or nothing, and remove the flow if one is applied.
    - `activate`, `switch`: move the booking to the schedule, and apply the profile of `phase`. Either works with no
      flow in place. The profile stays until the next command, also past the phase's planned end.
    - `release`: remove the flow and the booking. A higher revision may book anew.
    - `leave`: a notice, only to a Network Agent that allots. A flow of any phase but `phase` ranks below all others.
PolicySlot:
  description: A phase to book, with the profiles that it could fall back to.
  fields:
    <<: *slot
    fallbacks: The declared profiles below `profile`, best first.
    modes: Every declared profile, with the seconds that the phase takes on it.
    up_to: The best profile that the Broker would take without asking its agent. By default `profile`.
Result:
  description: The answer to a policy command. A refusal leaves the previous booking as it was.
  fields:
    policy_revision: {description: That of the command., format: int64}
    ok: Whether it was carried out.
    code: >-
      Where `ok` is false: `refused` if it cannot be done, `expired` if `not_after` has passed, `unavailable` if the
      network could not be asked, `superseded` if a higher revision was seen, or `queued` if it has the place that
      `queue` asked for. Any other counts as `refused`.
    reason: For people. It is cut after 1024 characters.
    profile: >-
      The profile in force now, whether or not the command succeeded. In a refusal, null says that none is in force,
      so leave the field out if you do not know.
    confirmed: False where the network accepts a request but never says whether it is in force.
    latest: {description: 'With `superseded`, the highest revision seen.', format: int64}
    supportable: With `refused`, by phase, the declared profiles that could be carried.
    earliest_start: With `queued`, or `refused` for lack of room, when the first slot could begin for all to fit.
    warnings: For people. They are passed on in the verdict.
    standing: >-
      How the booking stands. Beside it, an `ok` to `activate` or `switch` with no `profile` means that the flow waits.
Standing:
  description: All that a Network Agent has to say of one booking. What it leaves out is not limited.
  fields:
    serial: {description: Only rises for a booking. A standing replaces those with a lower one., format: int64}
    supportable: >-
      For each phase that is limited, its usable profiles. Those of the running phase can be had now, and those of a
      later one over its time.
    running: Beside `supportable`, the phase that the Network Agent takes to be running, if any.
    drop_at: Where the running phase gives way ahead of an announced drop, when that drop begins.
    at_risk: The first trouble ahead.
    turn: For one in the queue, the start that it can have. The Broker then sends a new `reserve`.
Risk:
  description: The first phase that a Network Agent expects to be short of room.
  fields:
    <<: *risk
    options: The profiles that are usable then, where a reported drop is the cause. Absent for a clash between bookings.
CapChange:
  description: A change in what the network can carry for one commitment.
  fields:
    kind: '`degraded` if it can carry less, `restored` if more, and `lost` if the flow or the booking is gone.'
    reason: For people. It is cut after 1024 characters.
    supportable: >-
      By phase, the declared profiles that can be carried. Without it, `degraded` and `lost` rule out the profile of
      `policy_revision` and all better ones, and `restored` rules all back in.
    policy_revision: {description: The command that it concerns. By default the newest., format: int64}
    confirmed: >-
      Whether the network still vouches for the profile in force. With this, the message only sets
      `enforcement.confirmed` and is passed on to the agent.
    profile: >-
      A fallback that the network has already put in force. Beside `standing`, exactly what is in force, if anything.
    standing: How the booking stands. With it, the Broker does not go by the `supportable` beside it.
ReservationQuery:
  description: Asks for one page of reservations.
  fields:
    after: The `next` of the page before. Null for the first.
ReservationPage:
  description: One page of what a Network Agent holds.
  fields:
    reservations: Released ones are left out.
    next: Comes back as `after`. Null on the last page.
Reservation:
  description: What a Network Agent holds for one commitment.
  fields:
    commitment_id: '`<agent>.<key>`.'
    policy_revision: {description: That of the last command that was carried out., format: int64}
    status: '`applied` if a flow is in force, and `reserved` if it is only booked.'
    profile: The profile in force.
CapacityChange:
  description: 'Every other field names a resource and its new amount, as in `{"uplink_mbps": 12}`.'
  fields:
    start_at: By default now.
    duration_s: In seconds. Without it, it replaces what holds at its start, and leaves what was announced for later.
    source: Who reports it. Within one source the later request wins, and across sources the lowest amount holds.
    dry_run: Change nothing, and answer with who would be affected.
Preview:
  description: What a change of capacity would do. Tell it from `Accepted` by `affected`.
  fields:
    ok: Always true.
    affected: The first thousand, the soonest first.
    total: How many commitments would be affected, also where the list is cut.
Affected:
  description: The first phase of one commitment that a change would hit.
  fields:
    commitment_id: '`<agent>.<key>`.'
    phase: The phase's name.
    from: When it would be hit.
    profile: What it would be left with. Null if it would have to wait.
AnnouncedChanges:
  description: The changes of capacity that hold now or lie ahead.
  fields:
    ok: Always true.
    changes: In the order of their starts.
AnnouncedChange:
  description: One change of capacity.
  fields:
    id: Name it in a `Withdrawal` to take the change back.
    amounts: By resource, the new amount. One that a later change has replaced for good is left out.
    start_at: When it begins, or began.
    end_at: When it ends. Null if it holds until another replaces it.
    source: As in its request, or null.
Withdrawal:
  description: Takes back a change of capacity.
  fields:
    id: That of an `AnnouncedChange`.
Accepted:
  description: The change was made, or withdrawn.
  fields:
    ok: Always true.
UsageQuery:
  description: Asks what is booked around now.
  fields:
    past_s: How many seconds back.
    ahead_s: How many seconds ahead.
Usage:
  description: How much of a domain is booked over time.
  fields:
    at: The Network Agent's time of answering.
    resources: By resource, its levels in order. They may begin later than was asked.
Level:
  description: One resource over a stretch of time.
  fields:
    start: When the stretch begins.
    end: When it ends.
    booked: The amount that is booked, at its fullest.
    capacity: The capacity then.
HoldersQuery:
  description: Asks who holds a domain's capacity at one moment.
  fields:
    at: That moment. Without it, now.
    since: With `until`, the time that the chart and each holder's timeline cover.
    until: The end of that time.
    status: Lists only the holders with this status.
    after: The `next` of the page before.
    limit: The most holders on a page. A page of large holders ends sooner.
    only_holders: Leaves the summary out, which makes a later page cheaper.
HoldStatus:
  description: |-
    - `promised`: it has what the ledger books for it.
    - `lent`: it has a better profile than that, and may have to hand the loan back.
    - `at_risk`: it has less than its promise, or will have as things stand.
    - `waiting`: its phase has begun, and none of its profiles has room.
HolderPage:
  description: A page of those who hold a domain's capacity at one moment.
  fields:
    ok: Always true.
    now: The Network Agent's time of answering.
    at: The moment that was asked for.
    known_from: For an earlier moment the answer is incomplete.
    holders: In the order of their IDs.
    next: The `after` for the next page, or null on the last.
    summary: Of all holders, whatever the page and the `status`.
Holding:
  description: What a commitment holds over a stretch of time.
  fields: &holding
    phase: The phase's name.
    status: How it stands.
    profile: The profile that it has, or for a time ahead is promised. Null while it waits.
    promised: The profile that the ledger books for it.
    start: When the stretch begins.
    end: When the stretch ends, or is planned to.
Holder:
  description: A commitment, and what it holds at the moment that was asked for.
  fields:
    <<: *holding
    commitment_id: '`<agent>.<key>`.'
    device: Its device's address.
    priority: As in its trajectory.
    wanted: The phase's best declared profile.
    amounts: By resource, what `profile` needs.
    at_risk: The trouble that lies ahead of it now. Absent for a stretch that is over.
    timeline: What it holds between `since` and `until`, in up to 32 stretches.
DomainSummary:
  description: How a domain is shared, who queues for it, and what changes are announced.
  fields:
    counts: By status, how many holders there are at the moment that was asked for.
    load: By resource, how it is shared then.
    chart: By resource, how it is shared at about 240 moments between `since` and `until`.
    queued: How many wait in the queue now.
    queue: The first hundred, in their order.
    changes: The changes of capacity that hold now or lie ahead.
Load:
  description: How one resource is shared at a moment.
  fields:
    at: That moment.
    capacity: The capacity then.
    promised: What is held within promises.
    lent: What is held beyond promises.
    at_risk: What the holders at risk hold.
    waiting: What was promised to those who wait.
Queued:
  description: A workflow that waits to be admitted. It holds nothing.
  fields:
    commitment_id: '`<agent>.<key>`.'
    priority: As in its trajectory.
    profiles: The first eight profiles that it needs.
    since: When it was submitted.
    until: When it gives up.
