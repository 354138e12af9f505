openapi: 3.1.0
info:
  title: pos-node
  version: "1"
  description: >-
    The API of one node. It has no authentication. Bytes, ids and digests are hex, and amounts of stake and
    weight are decimal strings. Everything that it reports is durable. Later versions may add fields.
servers:
  - url: http://127.0.0.1:7401
paths:
  /v1/transactions:
    post:
      summary: Submit a transaction
      description: >-
        The answer comes once it is durable, and it will then be finalized. Submitting it again does no harm
        while it is among the last W entries; the answer then has its position.
      parameters: [$ref: "#/components/parameters/wait"]
      requestBody:
        required: true
        content:
          application/octet-stream:
            schema: { type: string, minLength: 1, maxLength: 1048412 }
      responses:
        "200": { description: It is durable or final, content: { application/json: { schema: { $ref: "#/components/schemas/Receipt" } } } }
        "400": { $ref: "#/components/responses/Bad" }
        "413": { $ref: "#/components/responses/TooLarge" }
        "429": { $ref: "#/components/responses/Full" }
        "504": { $ref: "#/components/responses/Late" }
        default: { $ref: "#/components/responses/Failure" }
  /v1/transactions/bulk:
    post:
      summary: Submit up to 8,192 transactions
      description: >-
        Each follows its length in four big-endian bytes, in at most 4 MiB. Some may be refused while others
        are taken. If all are refused, the request fails as the first does.
      parameters:
        - $ref: "#/components/parameters/wait"
        - { name: brief, in: query, description: Answer with the counts alone, schema: { type: boolean, default: false } }
      requestBody:
        required: true
        content:
          application/octet-stream:
            schema: { type: string, maxLength: 4194304 }
      responses:
        "200":
          description: Some are durable or final
          content:
            application/json:
              schema:
                type: object
                required: [accepted, refused]
                properties:
                  accepted: { type: integer }
                  refused: { type: integer }
                  transactions:
                    type: array
                    description: In the order of the request
                    items:
                      oneOf:
                        - $ref: "#/components/schemas/Receipt"
                        - { type: object, required: [status, error], properties: { status: { type: integer }, error: { type: string } } }
        "400": { $ref: "#/components/responses/Bad" }
        "413": { $ref: "#/components/responses/TooLarge" }
        "429": { $ref: "#/components/responses/Full" }
        "504": { $ref: "#/components/responses/Late" }
        default: { $ref: "#/components/responses/Failure" }
  /v1/log/{position}:
    get:
      summary: One entry
      parameters: [$ref: "#/components/parameters/position"]
      responses:
        "200": { description: The entry, content: { application/json: { schema: { $ref: "#/components/schemas/Entry" } } } }
        "404": { $ref: "#/components/responses/Missing" }
        "410": { $ref: "#/components/responses/Pruned" }
        default: { $ref: "#/components/responses/Failure" }
  /v1/log:
    get:
      summary: A range of entries
      description: A page also ends after 10,000 entries, or with the checkpoint that takes it past 1 MiB of data.
      parameters:
        - { name: from, in: query, schema: { type: integer, minimum: 0, default: 0 } }
        - { name: limit, in: query, schema: { type: integer, minimum: 1, maximum: 65535, default: 1000 } }
      responses:
        "200":
          description: The entries, of which there are none past the end of the log
          content:
            application/json:
              schema:
                type: object
                required: [entries, next]
                properties:
                  entries: { type: array, items: { $ref: "#/components/schemas/Entry" } }
                  next: { type: integer, description: The `from` of the next page }
        "410": { $ref: "#/components/responses/Pruned" }
        default: { $ref: "#/components/responses/Failure" }
  /v1/stream:
    get:
      summary: Server-sent events of what becomes final
      description: >-
        An `entry` event holds an Entry. A `recovery` event holds a Recovery: discard every entry from its
        `head.len` on, and the stream goes on from there. A relaunch gives one too. An `error` event ends the stream. To resume, at this
        node or any other, send the last event's id.
      parameters:
        - { name: from, in: query, description: The first position. By default the end of the log, schema: { type: integer, minimum: 0 } }
        - { name: recoveries, in: query, description: How many of the status's `recoveries` the client knows of. By default all so far, schema: { type: integer, minimum: 0 } }
        - { name: Last-Event-ID, in: header, description: "An event's id, which is `recoveries:from` until the chain is relaunched. It overrides both", schema: { type: string, pattern: "^[0-9]+:[0-9]+$" } }
      responses:
        "200": { description: The events, content: { text/event-stream: { schema: { type: string } } } }
        "410": { $ref: "#/components/responses/Pruned" }
        default: { $ref: "#/components/responses/Failure" }
  /v1/proofs/{position}:
    get:
      summary: The proof that an entry is final
      description: Check it with `LightClient::verify_certified`, after following the transitions and relaunches.
      parameters: [$ref: "#/components/parameters/position"]
      responses:
        "200":
          description: The certificate of the checkpoint that added the entry, and its path to that head
          content:
            application/json:
              schema:
                type: object
                required: [certificate, proof]
                properties:
                  certificate: { $ref: "#/components/schemas/Certificate" }
                  proof:
                    type: object
                    required: [position, path]
                    properties: { position: { type: integer }, path: { type: array, items: { $ref: "#/components/schemas/Digest" } } }
        "404": { $ref: "#/components/responses/Missing" }
        "410": { $ref: "#/components/responses/Pruned" }
        default: { $ref: "#/components/responses/Failure" }
  /v1/certificates/{sequence}:
    get:
      summary: The certificate of a checkpoint
      parameters: [{ name: sequence, in: path, required: true, schema: { type: integer, minimum: 1 } }]
      responses:
        "200":
          description: It has a succession if it closes an epoch
          content:
            application/json:
              schema:
                type: object
                required: [certificate, succession]
                properties:
                  certificate: { $ref: "#/components/schemas/Certificate" }
                  succession: { oneOf: [$ref: "#/components/schemas/Succession", type: "null"] }
        "404": { $ref: "#/components/responses/Missing" }
        "410": { $ref: "#/components/responses/Pruned" }
        default: { $ref: "#/components/responses/Failure" }
  /v1/transitions:
    get:
      summary: How each epoch ended, for a light client
      description: >-
        They are never pruned. Each is a `closing` or a `recovery`, as `certify::Transition` reads it. They stop at
        an epoch that a relaunch has ended. Cross that relaunch, and ask again from the epoch that it opens.
      parameters: [$ref: "#/components/parameters/epoch"]
      responses:
        "200":
          description: About 1 MiB of them
          content:
            application/json:
              schema:
                type: object
                required: [transitions, next]
                properties: { transitions: { type: array, items: { $ref: "#/components/schemas/Transition" } }, next: { type: integer } }
        default: { $ref: "#/components/responses/Failure" }
  /v1/relaunches:
    get:
      summary: The relaunches that this node has crossed
      description: No committee signs a relaunch, so cross one only if someone whom you trust confirms its id.
      responses:
        "200":
          description: As relaunches.json holds them, oldest first
          content:
            application/json:
              schema:
                type: object
                required: [version, chain, relaunches]
                properties:
                  version: { const: 1 }
                  chain: { $ref: "#/components/schemas/Digest" }
                  relaunches:
                    type: array
                    items:
                      type: object
                      required: [id, relaunch]
                      properties: { id: { $ref: "#/components/schemas/Digest" }, relaunch: { $ref: "#/components/schemas/Relaunch" } }
        default: { $ref: "#/components/responses/Failure" }
  /v1/status:
    get:
      summary: Where this node stands
      responses:
        "200":
          description: Its status
          content:
            application/json:
              schema:
                type: object
                required: [chain, id, epoch, protocol, protocol_version, sequence, first_sequence, head, validating, halted, pending, peers, recoveries]
                properties:
                  chain: { $ref: "#/components/schemas/Digest" }
                  id: { $ref: "#/components/schemas/Digest" }
                  epoch: { type: integer }
                  protocol: { type: string }
                  protocol_version: { type: integer }
                  sequence: { type: integer, description: The last checkpoint }
                  first_sequence: { type: integer, description: The first checkpoint whose entries it has }
                  head: { $ref: "#/components/schemas/Head" }
                  validating: { type: boolean, description: Whether it signs in this epoch }
                  halted: { type: boolean, description: Whether the proof of a fork has halted it }
                  pending: { type: integer, description: Entries that wait to be finalized }
                  peers: { type: integer }
                  recoveries: { type: array, description: Every recovery and relaunch, items: { $ref: "#/components/schemas/Recovery" } }
                  rules: { type: integer, description: The version of the chain's rules in this epoch }
                  sitting_out: { type: [string, "null"], description: "Why it signs nothing in this epoch, if it is a member all the same" }
                  stall: { oneOf: [$ref: "#/components/schemas/Stall", type: "null"] }
                  joining: { type: boolean, description: Whether it has yet to catch up from its snapshot. Submissions wait until it has }
                  relaunch: { description: The id of the last relaunch, oneOf: [$ref: "#/components/schemas/Digest", type: "null"] }
                  excluded: { type: array, description: The validators that a relaunch has excluded, items: { $ref: "#/components/schemas/Digest" } }
        default: { $ref: "#/components/responses/Failure" }
  /v1/genesis:
    get:
      summary: The genesis that this node runs
      responses:
        "200": { description: As genesis.json holds it, content: { application/json: { schema: { type: object } } } }
  /v1/committees/{epoch}:
    get:
      summary: The committee of an epoch
      parameters: [{ name: epoch, in: path, required: true, schema: { type: integer, minimum: 1 } }]
      responses:
        "200":
          description: Its members, in the order of a certificate's bitmap
          content:
            application/json:
              schema:
                type: object
                required: [epoch, mapping, total, quorum, members]
                properties:
                  epoch: { type: integer }
                  mapping: { type: string }
                  total: { type: string }
                  quorum: { type: string }
                  members:
                    type: array
                    items:
                      type: object
                      properties: { id: { $ref: "#/components/schemas/Digest" }, weight: { type: string }, keys: { $ref: "#/components/schemas/Keys" } }
        "404": { $ref: "#/components/responses/Missing" }
        default: { $ref: "#/components/responses/Failure" }
  /v1/accounts/{id}:
    get:
      summary: An account, after the certified log
      parameters: [{ name: id, in: path, required: true, schema: { $ref: "#/components/schemas/Digest" } }]
      responses:
        "200":
          description: The fields are those of the reference ledger. Another stake function has its own
          content:
            application/json:
              schema:
                type: object
                properties:
                  nonce: { type: integer }
                  balance: { type: string }
                  bonds: { type: object, description: By validator, additionalProperties: { $ref: "#/components/schemas/Bond" } }
                  keys: { oneOf: [$ref: "#/components/schemas/Keys", type: "null"] }
                  vote: { type: [object, "null"] }
                  slashed: { type: boolean }
        "404": { $ref: "#/components/responses/Missing" }
        default: { $ref: "#/components/responses/Failure" }
  /v1/evidence:
    get:
      summary: The proofs of guilt that this node has held or has found in the log
      description: "`next` is for paging. A proof about an earlier epoch can come later, so poll from the oldest that matters."
      parameters: [$ref: "#/components/parameters/epoch"]
      responses:
        "200":
          description: About 1 MiB of them, by the epoch of the offence
          content:
            application/json:
              schema:
                type: object
                required: [evidence, next]
                properties:
                  evidence:
                    type: array
                    items:
                      type: object
                      properties:
                        epoch: { type: integer }
                        guilty: { type: array, items: { $ref: "#/components/schemas/Digest" } }
                        proof: { type: object }
                  next: { type: integer }
        default: { $ref: "#/components/responses/Failure" }
  /health:
    get:
      summary: Whether the node is open, past joining, not halted, connected to a quorum, and not stalled
      responses:
        "200": { description: It is, content: { application/json: { schema: { type: object, properties: { ok: { const: true } } } } } }
        default: { $ref: "#/components/responses/Failure" }
  /metrics:
    get:
      summary: Metrics for Prometheus
      responses:
        "200": { description: Each name starts with `pos_`, content: { application/openmetrics-text: { schema: { type: string } } } }
  /openapi.yaml:
    get:
      summary: This file
      responses:
        "200": { description: This file, content: { application/yaml: { schema: { type: string } } } }
components:
  parameters:
    wait: { name: wait, in: query, description: Answer only once it is final, schema: { type: boolean, default: false } }
    position: { name: position, in: path, required: true, description: From zero, schema: { type: integer, minimum: 0 } }
    epoch: { name: from, in: query, description: The first epoch, schema: { type: integer, minimum: 1, default: 1 } }
  responses:
    Bad: { description: The request or the transaction is invalid, content: &error { application/json: { schema: { $ref: "#/components/schemas/Error" } } } }
    Missing: { description: "There is no such thing, or not yet", content: *error }
    Pruned: { description: This node does not keep that part of the log, content: *error }
    TooLarge: { description: The body is over its limit, content: *error }
    Full: { description: The pool is full. Try again, content: *error }
    Late: { description: "It is not final after 60 s, and may still become so", content: *error }
    Failure: { description: "Any other failure. After 503, try again", content: *error }
  schemas:
    Error: { type: object, required: [error], properties: { error: { type: string } } }
    Digest: { type: string, pattern: "^[0-9a-f]{64}$" }
    Head:
      type: object
      required: [len, root]
      properties: { len: { type: integer }, root: { $ref: "#/components/schemas/Digest" } }
    Receipt:
      type: object
      required: [id]
      properties:
        id: { $ref: "#/components/schemas/Digest", description: "SHA-256 of two zero bytes, and then the transaction" }
        position: { type: integer, description: If it is final }
    Entry:
      type: object
      required: [position, id, kind, epoch, sequence, data]
      properties:
        position: { type: integer }
        id: { $ref: "#/components/schemas/Digest" }
        kind: { enum: [client, system] }
        epoch: { type: integer }
        sequence: { type: integer, description: The checkpoint that added it }
        data: { type: string, description: The client's bytes }
    Recovery:
      type: object
      required: [epoch, head]
      properties:
        epoch: { type: integer, description: "The epoch that forked and was undone, or that the relaunch ended" }
        head: { $ref: "#/components/schemas/Head" }
        relaunch: { $ref: "#/components/schemas/Digest", description: "The id of the relaunch, if it is one" }
    Stall:
      type: object
      description: There is work, and the log has stopped growing. It rests on what peers say, and proves nothing
      required: [since, missing, missing_weight, tolerated_weight, total_weight, advice]
      properties:
        since: { type: integer, format: int64, description: "When the work began to wait, in seconds since 1970" }
        missing:
          type: array
          description: The members that take no part, heaviest first
          items:
            type: object
            required: [id, weight, reason, detail]
            properties:
              id: { $ref: "#/components/schemas/Digest" }
              weight: { type: string }
              reason:
                type: string
                examples: [unreachable, sitting-out, halted, other-epoch, other-relaunch, not-relaunched, not-acknowledging, no-vote]
              detail: { type: string, description: The reason in words }
        missing_weight: { type: string }
        tolerated_weight: { type: string, description: The most that may be missing }
        total_weight: { type: string }
        advice: { type: string, description: What the operator should do }
    Relaunch:
      type: object
      description: As `certify::Relaunch` reads it
      required: [ended, ended_id, sequence, head, trail, recoveries, epoch, excluded, keys, rules, succession]
      properties:
        ended: { type: integer, description: The epoch that the chain was in after the checkpoint }
        ended_id: { $ref: "#/components/schemas/Digest" }
        sequence: { type: integer, description: The last checkpoint that stays final }
        head: { $ref: "#/components/schemas/Head" }
        trail: { $ref: "#/components/schemas/Digest" }
        recoveries: { type: array, description: The forked epochs that the log has been restarted from, items: { type: integer } }
        epoch: { type: integer, description: The epoch that opens. Its id is the relaunch's }
        excluded: { type: array, items: { $ref: "#/components/schemas/Digest" } }
        keys: { type: object, description: New signing keys by validator, additionalProperties: { $ref: "#/components/schemas/Digest" } }
        rules: { type: string, description: "The chain's rules from then on, encoded" }
        succession: { $ref: "#/components/schemas/Succession" }
    Certificate:
      type: object
      required: [checkpoint, round, signers, signatures]
      properties:
        checkpoint:
          type: object
          properties:
            epoch: { type: integer }
            sequence: { type: integer }
            head: { $ref: "#/components/schemas/Head" }
            closing: { type: [string, "null"] }
        round: { enum: [vote, confirm] }
        signers: { type: string, description: "A bitmap: member i is bit i % 8 of byte i / 8" }
        signatures: { type: array, items: { type: string } }
    Keys:
      type: object
      required: [signing, protocol]
      properties:
        signing: { $ref: "#/components/schemas/Digest" }
        protocol: { type: string, description: For the inner protocol's own use; often empty }
    Bond:
      type: object
      properties:
        bonded: { type: string }
        earning: { type: string, description: The least that has been bonded at any time in this epoch }
        unbonding: { type: object, description: By the epoch at whose end it is released, additionalProperties: { type: string } }
    Succession:
      type: object
      description: What governs the next epoch
      required: [members, protocol, state]
      properties:
        members:
          type: object
          properties:
            committee:
              type: object
              properties:
                mapping: { type: string }
                resilience: { type: string }
                basis: { type: string }
                members: { type: array, description: Pairs of an id and a weight, items: { type: array, items: { type: string } } }
            keys: { type: array, items: { $ref: "#/components/schemas/Keys" } }
        protocol: { $ref: "#/components/schemas/Digest" }
        state: { $ref: "#/components/schemas/Digest" }
    Transition:
      type: object
      description: It has one of the two
      properties:
        closing:
          type: object
          properties: { certificate: { $ref: "#/components/schemas/Certificate" }, succession: { $ref: "#/components/schemas/Succession" } }
        recovery:
          type: object
          properties:
            verdict:
              type: object
              properties: { epoch: { type: integer }, proofs: { type: array }, restart: { $ref: "#/components/schemas/Succession" } }
            signatures: { type: array, description: Pairs of a member's place and a signature }
