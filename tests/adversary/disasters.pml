/* One device, a server that goes back in time, and a thief who copies the server's key.
 *
 * The device's keys are 0, 1, 2 and so on, and CYCLE n leads from key n - 1 to key n. Any CYCLE
 * that was ever sent may arrive at any moment. Endorsements and anchors are public, so the attacker
 * can show any chain that exists. The device already knows the recovery key. Protocol time and
 * re-enrolment are left to exchanges.pml.
 */

#ifndef CYCLES
#define CYCLES 3
#endif
#ifndef MEMORY
#define MEMORY 2 /* stands for the real client's 8 */
#endif
#ifndef ANCHORS
#define ANCHORS 2
#endif
#ifndef THEFTS
#define THEFTS 1
#endif
#ifndef RESTORES
#define RESTORES 1
#endif
/* The requests that a device may need, once the network has healed and it may send its CYCLEs
 * again: the end of a round of them, a whole round, and a pending CYCLE and a STAMP with their
 * retries, chains and anchors. */
#define PATIENCE (2 * MEMORY + 7)

#define SERVER_KEYS (2 + THEFTS + 2 * ANCHORS)
#define NONE 255
#define bit(n) (1 << (n))
#define has(set, n) (((set) & bit(n)) != 0)

/* What the device does next. */
#define REQUEST 0
#define RESEND 1
#define ASK_FOR_CHAIN 2
#define ASK_FOR_ANCHOR 3

/* All that was ever published. Anchor 0 is the one that the device learnt first. */
short line[SERVER_KEYS] = 1; /* by server key: itself, and the keys whose endorsements lead to it */
byte anchored[ANCHORS + 1], epoch_of[ANCHORS + 1];
byte keys_made = 1, anchors_made = 0;

/* The server's database, and its backup. */
byte current = 0, server_key = 0, anchor = 0;
bool held = false;
byte saved_current = 0, saved_server_key = 0, saved_anchor = 0;

/* The device's disk, and then its memory. */
byte key = 0, pin = 0, epoch = 0;
bool pending = false;
byte next = REQUEST, resending = 0, signer = 0;
bool may_resend = true;

/* The thief, and the operator. */
short stolen = 0;
bool owes_anchor = false;
byte requested = NONE;

/* For the assertions and the bounds only. */
byte clean_from = 0;  /* the first anchor whose key was made after the last theft */
bool won_back = true; /* the device has taken that anchor, or a later one */
byte thefts = 0, restores = 0, requests_since_healing = 0;
bool rotated = false, healed = false, served = false, caught_up_fully = false;

hidden byte gets_a_token_unaided = 1, never_believes_the_thief_again = 1;
#define require(property, holds) assert(property && (holds))

/* Scratch, within one atomic step. */
byte x, y;

#define oldest_remembered (key > MEMORY -> key - MEMORY + 1 : 1)
#define leads(from, to) has(line[to], from)

inline choose(variable, most) {
  variable = 0;
  do
  :: variable < most -> variable++
  :: break
  od
}

inline make_key(endorser) {
  line[keys_made] = line[endorser] | bit(keys_made);
  keys_made++
}

inline rotate() {
  make_key(server_key);
  server_key = keys_made - 1
}

inline serve_cycle(n) {
  current = (n == current + 1 && !held -> n : current)
}

inline count_request() {
  requests_since_healing = requests_since_healing + healed;
  require(gets_a_token_unaided, requests_since_healing <= PATIENCE)
}

inline believe() {
  require(never_believes_the_thief_again, !has(stolen, pin) || !won_back);
  served = healed && !pending;
  key = key + pending; pending = false
}

inline take_success(by) {
  if
  :: by == pin -> believe()
  :: else -> signer = by; next = ASK_FOR_CHAIN
  fi
}

inline take_401() {
  if
  :: may_resend && key > 0 ->
     may_resend = false; next = RESEND; resending = oldest_remembered;
     caught_up_fully = healed && key - current == MEMORY
  :: else
  fi
}

inline take_anchor(shown, last) {
  if
  :: epoch_of[shown] > epoch && leads(anchored[shown], last) ->
     epoch = epoch_of[shown]; pin = last; /* in one write */
     won_back = won_back || shown >= clean_from
  :: else
  fi
}

/* An answer that the device has just failed to verify gets its second chance. */
inline finish_asking() {
  if
  :: signer == pin && !healed -> believe()
  :: true /* after healing it is asked for again, so that only a fresh token counts */
  fi;
  signer = 0; next = REQUEST
}

active proctype device() {
  do
  :: served -> break
  :: atomic { !healed && next == REQUEST && !pending && key < CYCLES -> pending = true }
  :: atomic { /* The pending CYCLE, or else a STAMP, reaches the server and is answered. */
       !served && next == REQUEST ->
       count_request();
       if
       :: pending -> serve_cycle(key + 1)
       :: else
       fi;
       if
       :: current == key + pending && (pending || !held) -> take_success(server_key)
       :: current == key && held -> next = (pin == server_key -> REQUEST : ASK_FOR_CHAIN);
          signer = (next == REQUEST -> 0 : NONE)
       :: else -> take_401()
       fi
     }
  :: atomic { !healed && next == REQUEST -> take_401() } /* forged */
  :: atomic { /* The thief confirms whatever is asked. */
       !healed && next == REQUEST && stolen != 0 ->
       choose(x, keys_made - 1);
       if
       :: has(stolen, x) -> take_success(x)
       :: else
       fi;
       x = 0
     }
  :: atomic {
       next == RESEND ->
       count_request();
       if
       :: serve_cycle(resending)
       :: !healed
       fi;
       if
       :: resending < key -> resending++
       :: else -> resending = 0; next = REQUEST
       fi
     }
  :: atomic {
       next == ASK_FOR_CHAIN ->
       count_request();
       if
       :: healed -> x = server_key
       :: else -> choose(x, keys_made - 1)
       fi;
       next = ASK_FOR_ANCHOR; /* whatever the answer */
       pin = (leads(pin, x) -> x : pin);
       x = 0
     }
  :: atomic {
       next == ASK_FOR_ANCHOR ->
       count_request();
       if
       :: healed -> x = server_key; y = anchor
       :: else -> choose(x, keys_made - 1); choose(y, anchors_made)
       fi;
       take_anchor(y, x);
       finish_asking();
       x = 0; y = 0
     }
  :: atomic { /* A crash, or five minutes. */
       !healed -> next = REQUEST; resending = 0; signer = 0; may_resend = true
     }
  od
}

active proctype attacker() {
end:
  do
  :: atomic { !healed && current < key + pending -> serve_cycle(current + 1) } /* a replay */
  :: atomic { /* He copies the installation, and lets its key endorse one of his own. */
       !healed && thefts < THEFTS ->
       thefts++;
       make_key(server_key);
       stolen = stolen | bit(server_key) | bit(keys_made - 1);
       owes_anchor = true; clean_from = NONE; won_back = false; requested = NONE
     }
  od
}

active proctype operator() {
end:
  do
  :: atomic { !healed && !rotated -> rotated = true; rotate() }
  :: atomic {
       !healed && restores < RESTORES ->
       saved_current = current; saved_server_key = server_key; saved_anchor = anchor
     }
  :: atomic {
       !healed && restores < RESTORES ->
       restores++;
       owes_anchor = owes_anchor || server_key != saved_server_key;
       current = saved_current; server_key = saved_server_key; anchor = saved_anchor;
       held = true; requested = NONE
     }
  :: atomic { held -> held = false }
  :: atomic { /* anchor_request */
       owes_anchor && requested == NONE && anchors_made < ANCHORS &&
       keys_made + 2 + !rotated + THEFTS - thefts <= SERVER_KEYS ->
       rotate(); /* so that no stolen key is anchored */
       requested = server_key
     }
  :: atomic { /* It is signed offline, and installed. */
       requested != NONE ->
       anchors_made++;
       epoch_of[anchors_made] = anchors_made; /* the signer's clock */
       anchored[anchors_made] = requested; anchor = anchors_made;
       clean_from = (clean_from == NONE -> anchor : clean_from);
       rotate();
       requested = NONE; owes_anchor = false
     }
  :: atomic { /* The runbook is done, and the device is no further ahead than it remembers. */
       !healed && !held && !owes_anchor && key <= current + MEMORY ->
       healed = true; may_resend = true
     }
  od
}

/* The test requires that every line is reached, and so that the bounds are used in full. */
active proctype witness() {
end:
  served && caught_up_fully && key == CYCLES && epoch == ANCHORS && thefts == THEFTS &&
  restores == RESTORES
}
