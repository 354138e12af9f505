/*
 * The broadcast of one member's testimony on a version 2 chain. README.md explains the properties and the switches.
 *
 * The broadcasts of different origins share nothing but the clocks, so one stands for all. The state is that of the
 * correct members. The faulty members are an adversary that sees every signature as soon as it is made.
 */

/* ---- Sizes ---- */

#ifndef CORRECT
#define CORRECT 3          /* Correct members, up to 8. */
#endif
#ifndef CORRECT_RELAYERS
#define CORRECT_RELAYERS 1 /* From one to this many of them are relayers, and the rest are listeners. */
#endif
#ifndef FAULTY_RELAYERS
#define FAULTY_RELAYERS 2  /* There are from one to this many faulty relayers, and any number of faulty listeners. */
#endif
#ifndef VALUES
#define VALUES 2           /* How many different testimonies a faulty origin can sign, up to 8. */
#endif
#ifndef TICKS
#define TICKS 1            /* How many ticks of the clock make Δ′. */
#endif

/* ---- Switches. Each one puts a fault in, and is 0 unless it is defined. ---- */

#ifndef LISTENERS_STOP_WITH_RELAYERS
#define LISTENERS_STOP_WITH_RELAYERS 0
#endif
#ifndef RELAYERS_STOP_EARLY
#define RELAYERS_STOP_EARLY 0
#endif
#ifndef RELAYERS_STOP_LATE
#define RELAYERS_STOP_LATE 0
#endif
#ifndef SHORT_ROUNDS
#define SHORT_ROUNDS 0
#endif
#ifndef ONE_ROUND_TOO_FEW
#define ONE_ROUND_TOO_FEW 0
#endif
#ifndef NO_FORWARDING
#define NO_FORWARDING 0
#endif
#ifndef FORWARDING_ENDS_EARLY
#define FORWARDING_ENDS_EARLY 0
#endif
#ifndef RELAY_TO_RELAYERS_ONLY
#define RELAY_TO_RELAYERS_ONLY 0
#endif
#ifndef COUNT_ANY_SIGNATURE
#define COUNT_ANY_SIGNATURE 0
#endif
#ifndef KEEP_ONE_VALUE
#define KEEP_ONE_VALUE 0
#endif
#ifndef NO_CORRECT_RELAYER
#define NO_CORRECT_RELAYER 0
#endif
#ifndef SECOND_SEAT_NOT_RELAYED
#define SECOND_SEAT_NOT_RELAYED 0
#endif

/* ---- State ---- */

#define BIT(n) (1 << (n))
#define has(set, n) ((set) >> (n) & 1)

/* A testimony on its way from one member. It is all 0 once nobody is waiting for it. */
typedef Send {
    byte receivers; /* The members that it has not reached yet. */
    byte round;     /* How many relayers have signed it. */
    byte age
}

typedef Member {
    bit opened;     /* It has opened its case. */
    byte age;       /* The time since then. */
    byte held;      /* The set of values that it has accepted. */
    Send sent[VALUES]
}

Member member[CORRECT];

/* The committee, which is chosen in the first step. The correct members below `correct_relayers` are relayers. */
byte correct_relayers, faulty_relayers;

/* With `second_seat`, the origin is a listener whose process also holds the seat of correct relayer 0. */
mtype = { correct_relayer, correct_listener, second_seat, faulty_relayer, faulty_listener };
mtype origin;

/* The choices of one step. They are all 0 between steps. */
mtype = { opening, delivery, forgery, tick };
mtype event;
byte from, to, value, round;

/* Scratch values, which do not outlive a step. */
hidden byte p, q, v, sated, highest_round;
hidden byte all_ended, values_agree, correct_value_delivered;
hidden byte ends_with_faulty_value, ends_with_two_values, accepts_at_last_moment;

#define is_relayer(m) ((m) < correct_relayers)
#define EVERYONE (BIT(CORRECT) - 1)
#define RELAYERS (BIT(correct_relayers) - 1)

#define origin_is_faulty (origin == faulty_relayer || origin == faulty_listener)
#define ORIGIN_PROCESS (origin == correct_listener -> CORRECT - 1 : 0)
#define FIRST_ROUND (origin == correct_relayer || origin == faulty_relayer -> 1 : 0)

/* ---- The rule. Times are in ticks, on the member's own clock. ---- */

#define ROUNDS (correct_relayers + faulty_relayers - ONE_ROUND_TOO_FEW)

/* A message takes up to Δ′, and its receiver's clock may be Δ′ ahead of its sender's. */
#define HOP ((2 - SHORT_ROUNDS) * TICKS)
#define ROUND (2 * HOP)
#define END (ROUNDS * ROUND)

#define grace(m) \
    (is_relayer(m) || LISTENERS_STOP_WITH_RELAYERS -> HOP - RELAYERS_STOP_EARLY + RELAYERS_STOP_LATE : 0)
#define has_ended(m) (member[m].age > END)
#define in_time(m, r) ((r) <= ROUNDS && member[m].age <= (r) * ROUND + grace(m) && !has_ended(m))

#define holds_two(m) (member[m].held & (member[m].held - 1))
#define is_full(m) (KEEP_ONE_VALUE -> member[m].held : holds_two(m))
#define wants(m, x) (!has(member[m].held, x) && !is_full(m))

/* The value that m counts in its verdict, as a set of at most one. An origin with two values counts for nothing. */
#define counted(m) (holds_two(m) -> 0 : member[m].held)

#if RELAY_TO_RELAYERS_ONLY
#define RELAY_AUDIENCE RELAYERS
#else
#define RELAY_AUDIENCE EVERYONE
#endif

inline send(audience, r) {
    member[to].sent[value].receivers = audience;
    member[to].sent[value].round = r
}

inline open_case() {
    member[to].opened = true;
    if
    :: !origin_is_faulty && to == ORIGIN_PROCESS ->
        member[to].held = BIT(value);
        if
        :: origin == correct_listener || origin == second_seat && SECOND_SEAT_NOT_RELAYED -> send(RELAYERS, 0)
        :: else -> send(RELAY_AUDIENCE, 1)
        fi
    :: else
    fi
}

/* A relayer that wants a value has not signed it, so its signature always adds a round. */
inline receive() {
    if
    :: wants(to, value) && in_time(to, round) ->
        member[to].held = member[to].held | BIT(value);
        accepts_at_last_moment = member[to].age == END;
        if
        :: is_relayer(to) -> send(RELAY_AUDIENCE, round + 1)
        :: !is_relayer(to) && round < ROUNDS - FORWARDING_ENDS_EARLY && !NO_FORWARDING -> send(RELAYERS, round)
        :: else
        fi
    :: else
    fi
}

/* ---- Links and time ---- */

/* Drops each send to a member that will never want it, so that states that differ only in that are one state. */
inline forget_dead_sends() {
    for (v : 0 .. VALUES - 1) {
        sated = 0;
        for (q : 0 .. CORRECT - 1) {
            sated = sated | (wants(q, v) -> 0 : BIT(q))
        }
        for (p : 0 .. CORRECT - 1) {
            member[p].sent[v].receivers = member[p].sent[v].receivers & ~sated;
            if
            :: !member[p].sent[v].receivers ->
                member[p].sent[v].round = 0;
                member[p].sent[v].age = 0
            :: else
            fi
        }
    }
}

/* Time stands still while a send or an opening is due, so each comes within Δ′. */
bit something_is_due;

inline find_what_is_due() {
    something_is_due = false;
    for (p : 0 .. CORRECT - 1) {
        for (v : 0 .. VALUES - 1) {
            something_is_due = something_is_due || member[p].sent[v].age == TICKS
        }
        for (q : 0 .. CORRECT - 1) {
            something_is_due = something_is_due || member[p].age == TICKS && !member[q].opened
        }
    }
}

inline advance_clocks() {
    for (p : 0 .. CORRECT - 1) {
        if
        :: member[p].opened && !has_ended(p) -> member[p].age++
        :: else
        fi;
        for (v : 0 .. VALUES - 1) {
            if
            :: member[p].sent[v].receivers -> member[p].sent[v].age++
            :: else
            fi
        }
    }
}

/* ---- The adversary ---- */

/* A correct origin signs value 0 only. A faulty one's values are all alike, so it brings them out in order. */
byte values_in_use;
#define can_forge(x) (origin_is_faulty -> (x) <= values_in_use : (x) == 0 && member[ORIGIN_PROCESS].held)

#define has_signed(m, x) \
    (is_relayer(m) && has(member[m].held, x) && !((m) == 0 && origin == second_seat && SECOND_SEAT_NOT_RELAYED))

/* The adversary can put on `value` the signatures of any faulty relayers, and any that correct ones have made. */
inline find_highest_round() {
    highest_round = faulty_relayers + COUNT_ANY_SIGNATURE;
    for (p : 0 .. CORRECT - 1) {
        if
        :: has_signed(p, value) -> highest_round++
        :: else
        fi
    }
}

/* ---- Properties ---- */

inline evaluate() {
    all_ended = true;
    values_agree = true;
    correct_value_delivered = true;
    for (p : 0 .. CORRECT - 1) {
        all_ended = all_ended && has_ended(p);
        for (q : 0 .. CORRECT - 1) {
            values_agree = values_agree && !(has_ended(p) && has_ended(q) && counted(p) != counted(q))
        }
        correct_value_delivered = correct_value_delivered && (origin_is_faulty || !has_ended(p) || counted(p) == BIT(0))
    }
    ends_with_faulty_value = all_ended && origin == faulty_listener && counted(0);
    ends_with_two_values = all_ended && holds_two(0);

#if defined(REACH)
    assert(!REACH)
#elif defined(ONLY)
    assert(ONLY)
#else
    assert(values_agree);
    assert(correct_value_delivered)
#endif
}

/* ---- Steps ---- */

/* Prints only when a trail is replayed. */
inline describe_step() {
    if
    :: event == opening -> printf("%d opens its case\n", to)
    :: event == delivery -> printf("%d -> %d: value %d in round %d\n", from, to, value, round)
    :: event == forgery -> printf("adversary -> %d: value %d in round %d\n", to, value, round)
    :: event == tick -> printf("tick\n")
    fi;
    for (p : 0 .. CORRECT - 1) {
        printf("    %d: age %d, holds the set %d\n", p, member[p].age, member[p].held)
    }
}

/* Sets `choice`, which is 0, to any number up to `last`. */
inline choose(choice, last) {
    do
    :: break
    :: choice < (last) -> choice++
    od
}

inline choose_committee() {
    /* The relayers are a quorum. So one is correct, and one is among those whom a proof of a fork names. */
#if !NO_CORRECT_RELAYER
    choose(correct_relayers, CORRECT_RELAYERS - 1);
    correct_relayers++;
#endif
    choose(faulty_relayers, FAULTY_RELAYERS - 1);
    faulty_relayers++;
    if
    :: origin = faulty_listener
    :: origin = faulty_relayer
    :: !is_relayer(CORRECT - 1) -> origin = correct_listener
    :: is_relayer(0) -> origin = correct_relayer
    :: is_relayer(0) -> origin = second_seat
    fi;
    printf("%d correct and %d faulty relayers, and the origin is a %e\n", correct_relayers, faulty_relayers, origin)
}

/* A link delivers as late as it may. The adversary can copy any send, so it makes the earlier deliveries. */
inline choose_sender() {
    if
    :: something_is_due ->
        choose(from, CORRECT - 1);
        round = member[from].sent[value].round;
        if
        :: member[from].sent[value].age == TICKS && has(member[from].sent[value].receivers, to) -> event = delivery
        :: else -> goto no_step
        fi
    :: can_forge(value) ->
        round = FIRST_ROUND;
        choose(round, ROUNDS);
        if
        :: in_time(to, round) -> event = forgery
        :: else -> goto no_step
        fi
    :: else -> goto no_step
    fi
}

/* A testimony carries a proof, which opens the case. Here that is two steps, with no time between them. */
inline choose_event() {
    if
    :: !something_is_due -> event = tick
    :: choose(to, CORRECT - 1);
        if
        :: !member[to].opened -> event = opening
        :: else ->
            choose(value, VALUES - 1);
            if
            :: wants(to, value) -> choose_sender()
            :: else -> goto no_step
            fi
        fi
    fi
}

inline take_step() {
    accepts_at_last_moment = false;
    if
    :: event == opening -> open_case()
    :: event == delivery ->
        member[from].sent[value].receivers = member[from].sent[value].receivers & ~BIT(to);
        receive()
    :: event == forgery ->
        find_highest_round();
        if
        :: round <= highest_round -> receive()
        :: else
        fi
    :: event == tick -> advance_clocks()
    fi;
    if
    :: value == values_in_use && has(member[to].held, value) -> values_in_use++
    :: else
    fi;
    forget_dead_sends();
    find_what_is_due();
    describe_step();
    evaluate()
}

active proctype world() {
    atomic { choose_committee() }
    do
    :: atomic {
        choose_event();
        skip;
        d_step { take_step() }
        skip;
no_step:
        skip;
        d_step {
            event = 0;
            from = 0;
            to = 0;
            value = 0;
            round = 0
        }
    }
    od
}
