openapi: 3.1.0
info:
  title: swapyard administration
  version: 0.3.0
  description: With apiKeys, every route here needs an admin key. Times are in seconds and sizes in bytes.
security: [{}, {bearer: []}, {header: []}, {basic: []}]

x-shared:
  ok: &ok
    "200":
      description: Done.
      content:
        application/json:
          schema: {type: object, required: [msg], properties: {msg: {const: ok}}}
    default: &error {$ref: "#/components/responses/Error"}
  text: &text
    "200":
      description: Plain text.
      content: {text/plain: {schema: {type: string}}}
    default: *error
  model: &model {name: model, in: path, required: true, schema: {type: string}, description: Any name that leads to a model here.}
  id: &id {name: id, in: path, required: true, schema: {type: integer}, description: A request's id.}
  drain: &drain {name: drain, in: query, schema: {type: boolean}, description: Let running requests finish.}
  seconds: &seconds {name: seconds, in: query, schema: {type: integer, minimum: 1, maximum: 3600, default: 900}}
  source: &source {name: source, in: query, schema: {type: string}, description: "proxy, upstream, http or a model."}
  no-history: &no-history {name: no-history, in: query, allowEmptyValue: true, schema: {type: string}}

paths:
  /running:
    get:
      summary: The models that are not stopped.
      responses:
        "200":
          description: As llama-swap gives it.
          content:
            application/json:
              schema:
                type: object
                required: [running]
                properties:
                  running: {type: array, items: {$ref: "#/components/schemas/Running"}}
        default: *error
  /api/models/load/{model}:
    post: {summary: "Load a model, and return once it is ready.", parameters: [*model], responses: *ok}
  /api/models/unload:
    post: {summary: Unload every model., parameters: [*drain], responses: *ok}
  /api/models/unload/{model}:
    post: {summary: Unload a model., parameters: [*model, *drain], responses: *text}
  /unload:
    get: {summary: Unload every model., parameters: [*drain], responses: *text}
  /api/reload:
    post: {summary: "Read the config again. The answer lists its warnings; 400 lists its errors.", responses: *ok}
  /api/rescan:
    post: {summary: Look for found models and their saved settings now. 400 lists the errors., responses: *ok}
  /api/catalog:
    get:
      summary: Each model's size, abilities and fit, and the files that were skipped.
      responses:
        "200":
          description: "`ollama` is the address of Ollama's API, if that is on."
          content:
            application/json:
              schema:
                type: object
                required: [models, skipped, can_pull, ollama]
                properties:
                  models: {type: array, items: {$ref: "#/components/schemas/Listed"}}
                  skipped: {type: array, items: {type: object, required: [name, reason]}}
        default: *error
  /api/catalog/{model}:
    get:
      summary: All that `swapyard show` tells of a model.
      parameters: [&own-model {<<: *model, description: A model's id or alias.}]
      responses:
        "200":
          description: "`deletes` and `frees` say what deleting it would do, and `lacks` says why it does not fit."
          content:
            application/json:
              schema:
                allOf: [{$ref: "#/components/schemas/Listed"}]
                required: [files, architecture, trained_context, memory, lacks, settings, settings_file, command, deletes, frees, why_not_removable]
        default: *error
    delete:
      summary: Delete a model from the Hugging Face cache, once its running requests have ended. Any other gets 409.
      parameters: [*own-model]
      responses:
        "200":
          description: The bytes that were freed.
          content: {application/json: {schema: {type: object, required: [freed]}}}
        default: *error
  /api/hub/search:
    get:
      summary: The hub's GGUF repositories, each with the quantisation that suits this machine.
      parameters: [{name: q, in: query, required: true, schema: {type: string}}]
      responses:
        "200":
          description: An offer's name can be pulled.
          content:
            application/json:
              schema:
                type: object
                required: [offers]
                properties:
                  offers: {type: array, items: {type: object, required: [name, repository, quantisation, size, fits, downloads]}}
        default: *error
  /api/pull:
    post:
      summary: Fetch a model from the hub. It stops when its client leaves, and the next pull goes on from there.
      requestBody:
        required: true
        content: {application/json: {schema: {type: object, required: [model]}}}
      responses:
        "200":
          description: Lines of progress as Ollama gives them. The last has an `error`, or the `model` by its served name.
          content: {application/x-ndjson: {schema: {type: string}}}
        default: *error
  /api/profiles:
    get:
      summary: The profiles, and which is active.
      responses:
        "200": &profiles
          description: The PUT's answer has only `active`.
          content:
            application/json:
              schema:
                type: object
                required: [active]
                properties:
                  active: {type: [string, "null"]}
                  profiles: {type: array, items: {type: object, required: [id, description, pins]}}
        default: *error
  /api/profiles/active:
    put:
      summary: Switch to a profile, or with null to none.
      requestBody:
        required: true
        content:
          application/json:
            schema: {type: object, required: [name], properties: {name: {type: [string, "null"]}}}
      responses: {"200": *profiles, default: *error}
  /api/state:
    get:
      summary: Models, memory, the queue and the requests in flight.
      responses:
        "200":
          description: The two lists of requests hold the first 200 each.
          content: {application/json: {schema: {$ref: "#/components/schemas/State"}}}
        default: *error
  /api/timeline:
    get:
      summary: What each model was doing.
      parameters: [*seconds]
      responses:
        "200":
          description: A span is what it did, its start and its end, counted back from now.
          content: {application/json: {schema: {$ref: "#/components/schemas/Timeline"}}}
        default: *error
  /api/state/events:
    get: &events
      summary: Events named state (twice a second) and timeline (once a second, unless no-timeline is given).
      parameters: [*seconds, {name: no-timeline, in: query, allowEmptyValue: true, schema: {type: string}}]
      responses:
        "200":
          description: Their data is as in /api/state and /api/timeline.
          content: {text/event-stream: {schema: {type: string}}}
        default: *error
  /api/events:
    get:
      <<: *events
      summary: The same as /api/state/events, or with compat.llamaSwap, llama-swap's events.
  /api/events/logs:
    get:
      summary: Logs as llama-swap's logData events.
      parameters:
        - {name: stream, in: query, required: true, schema: {type: array, items: {enum: [proxy, upstream, http]}}}
        - *no-history
      responses: {"200": {description: The history comes first., content: {text/event-stream: {schema: {type: string}}}}, default: *error}
  /api/performance:
    get:
      summary: The last 720 readings of the machine, oldest first. 503 if they are disabled.
      parameters: [{name: after, in: query, schema: {type: string, format: date-time}}]
      responses:
        "200":
          description: As llama-swap gives it.
          content: {application/json: {schema: {type: object, required: [enabled, sys_stats, gpu_stats]}}}
        default: *error
  /api/metrics/activity:
    get:
      summary: A page of the requests that have ended. A row's id counts them in that order.
      parameters:
        - &models {name: model, in: query, schema: {type: array, items: {type: string}}}
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 999, default: 25}}
        - {name: page, in: query, schema: {type: integer, minimum: 1}}
        - {name: min_id, in: query, schema: {type: integer, minimum: 1}}
        - {name: max_id, in: query, schema: {type: integer, minimum: 1}}
        - {name: start, in: query, schema: {type: string, format: date-time}}
        - {name: end, in: query, schema: {type: string, format: date-time}}
        - {name: order, in: query, schema: {enum: [desc, asc]}}
        - name: sort
          in: query
          schema:
            enum: [id, time, model, req_path, resp_status_code, resp_content_type, cached, prompt,
                   generated, drafted, prompt_speed, gen_speed, duration]
      responses:
        "200":
          description: As llama-swap gives it. A figure that the engine did not tell is -1.
          content: {application/json: {schema: {type: object, required: [data, page, limit, total, total_pages]}}}
        default: *error
  /api/metrics/stats:
    get:
      summary: Totals of requests and tokens, and histograms of the speeds of the rows that are kept.
      parameters: [*models]
      responses:
        "200":
          description: As llama-swap gives it.
          content: {application/json: {schema: {type: object, required: [total_requests, prompt_histogram, gen_histogram]}}}
        default: *error
  /api/captures/{id}:
    get:
      summary: The bodies of a row of /api/metrics/activity, in Base64, where captureBuffer keeps them.
      parameters: [*id]
      responses:
        "200":
          description: As llama-swap gives it.
          content: {application/json: {schema: {type: object, required: [req_body, resp_body]}}}
        default: *error
  /api/inflight/{id}/cancel:
    post: {summary: "llama-swap's name for /api/requests/{id}/cancel.", parameters: [*id], responses: *ok}
  /models/load:
    post: &by-name
      summary: Load a model. After 10 s this answers while the load goes on.
      requestBody:
        required: true
        content: {application/json: {schema: {type: object, required: [model]}}}
      responses:
        "200":
          description: As llama.cpp's router gives it.
          content: {application/json: {schema: {type: object, required: [success]}}}
        default: *error
  /models/unload:
    post: {<<: *by-name, summary: Unload a model., parameters: [*drain]}
  /api/activity:
    get:
      summary: The latest requests that have ended, newest first.
      parameters: [{name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 10000, default: 100}}]
      responses:
        "200":
          description: Without bodies.
          content:
            application/json:
              schema:
                type: object
                required: [data]
                properties:
                  data: {type: array, items: {$ref: "#/components/schemas/Activity"}}
        default: *error
  /api/activity/{id}:
    get:
      summary: A request and its answer, where captureBuffer keeps them.
      parameters: [*id]
      responses:
        "200":
          description: Each has headers, body and cut_short.
          content: {application/json: {schema: {type: object, required: [request, response]}}}
        default: *error
  /api/requests/{id}/cancel:
    post: {summary: End a waiting or running request., parameters: [*id], responses: *ok}
  /logs:
    get: {summary: The recent log., parameters: [*source], responses: *text}
  /logs/stream:
    get: {summary: Follow the log., parameters: [*source, *no-history], responses: *text}
  /logs/stream/{source}:
    get:
      summary: Follow one log.
      parameters: [{name: source, in: path, required: true, schema: {type: string}}, *no-history]
      responses: *text
  /metrics:
    get: {summary: Prometheus metrics., responses: *text}

components:
  securitySchemes:
    bearer: {type: http, scheme: bearer}
    basic: {type: http, scheme: basic}
    header: {type: apiKey, in: header, name: x-api-key}
  responses:
    Error:
      description: An error.
      content:
        application/json:
          schema:
            type: object
            required: [error]
            properties:
              error: {type: object, required: [message, type, param, code]}
  schemas:
    Listed:
      type: object
      required: [name, aliases, size, quantisation, context, abilities, runs_on, fits, from, removable, caveat]
      properties:
        abilities: {type: array, items: {enum: [chat, tools, thinking, vision, audio, embedding, reranking]}}
        fits: {enum: ["yes", partly on the CPU, "no", null]}
    Running:
      type: object
      additionalProperties: false
      properties:
        model: &string {type: string}
        state: &state {enum: [stopped, starting, ready, stopping, sleeping]}
        cmd: *string
        proxy: *string
        ttl: &number {type: number}
        name: *string
        description: *string
    State:
      type: object
      additionalProperties: false
      properties:
        scheduler: *string
        swapper: *string
        profile: &maybe-string {type: [string, "null"]}
        profiles: &strings {type: array, items: *string}
        memory: {type: array, items: {type: object, required: [device, used, total]}}
        models: {type: array, items: {$ref: "#/components/schemas/Model"}}
        waiting: &integer {type: integer}
        queue: &requests {type: array, items: {$ref: "#/components/schemas/Request"}}
        running: *integer
        in_flight: *requests
        warning: {type: [string, "null"], description: "That a GPU lies idle, and what to type."}
        finished: {type: integer, description: Grows with each new entry of the activity.}
    Model:
      type: object
      additionalProperties: false
      properties:
        id: *string
        name: *string
        aliases: *strings
        state: *state
        chats: {type: boolean, description: False for a model that is known to give no text.}
        state_for: *number
        in_flight: *integer
        waiting: *integer
        memory: {type: object, additionalProperties: *number, description: "As measured, by device."}
        runs_on: {type: [string, "null"], description: "GPU, CPU, or a share such as 62% GPU."}
        unloads_in: &maybe-number {type: [number, "null"]}
        load_time: *maybe-number
        failure: *maybe-string
        engines: {type: array, items: {type: object, required: [index, ready, port, node, gpus]}}
        warning: {type: [string, "null"], description: "Why it runs slower than it could."}
    Request:
      type: object
      additionalProperties: false
      properties:
        id: *integer
        model: *string
        client: {type: string, description: "The key's name, or else the address."}
        route: *string
        background: {type: boolean}
        age: *number
        position: *maybe-number
        reason: *string
    Timeline:
      type: object
      additionalProperties: false
      properties:
        seconds: *integer
        share_lost: *number
        loads: *integer
        lanes:
          type: array
          items:
            type: object
            properties:
              model: *string
              spans:
                type: array
                items:
                  type: array
                  prefixItems: [{enum: [loading, serving, idle, stopping, asleep]}, *number, *number]
              phases:
                type: array
                description: The phases of the swaps to it.
                items:
                  type: array
                  prefixItems: [{enum: [evict, prepare, fit, load, wake]}, *number, *number]
    Activity:
      type: object
      additionalProperties: false
      properties:
        id: *integer
        time: {type: number, description: "When it ended, in Unix time."}
        model: *string
        key: *string
        session: *string
        route: *string
        status: *integer
        prompt_tokens: *integer
        completion_tokens: *integer
        cached_tokens: *integer
        duration: *number
        queue_wait: *maybe-number
        first_token: *maybe-number
        tokens_per_second: *maybe-number
        content_type: *string
        engine_prompt_per_second: *maybe-number
        engine_tokens_per_second: *maybe-number
        draft_tokens: *maybe-number
        accepted_draft_tokens: *maybe-number
        path: {type: string, description: The engine's path for a request under /upstream.}
        changes: {type: string, description: What was changed so that the engine could take the request.}
        error: {type: string, description: It does not outlast a restart.}
        captured: {type: boolean}
