# Every key is described in docs/reference/configuration.md.
defaults:
  - _self_
  - pool: default       # before the stream, which may then choose another
  - stream: shapes
  - scheduler: mlcb
  - experiment: null
  - override hydra/job_logging: stderr

budget: 2             # how many experts train in a round; for a space, 1 unless you give it
rounds: auto          # a number; null: until the stream ends; auto: 2,000 if it is endless,
                      # passes while they gain over a table file, else one pass
seconds: null         # a deadline; with it, the default pool is a search and auto sets no limit
passes: null          # the most passes over a finite stream
horizon: null         # the length that rules such as halving plan for; null: the run's
batch_size: auto      # a number; auto: 32, or more for a large table file
seed: 0

score: null           # such as brier, cross_entropy, balanced, absolute; null: the task's usual one
maximize: null        # true if the score is a reward; null: as its higher_is_better says
champion: null        # the expert that serves until another is shown to be better
blend: null           # serve a mix of this many leaders; stacked: a better mix, for classifiers
averaging: polynomial # or uniform, exponential, sampled, last
clip_grad_norm: null
autocast: null        # bfloat16 or float16

device: cpu
threads: 1            # raise it for large models; null: torch decides
park: null            # where idle experts wait: disk, or cpu to free the device
progress: true

resume: null          # a run's folder; auto: this run's own, if it has a checkpoint
checkpoint:
  seconds: 60
  rounds: null

serve:                # once the stream is learned, answer requests over HTTP
  port: null          # 0: any that is free
  host: 127.0.0.1     # any other needs a token
  token_file: null    # null: the variable MLCB_TOKEN
  batch_size: 32      # labels in a minibatch
  max_wait: 2         # seconds that a label waits for its minibatch
  max_requests: 100000
  max_age: 604800     # seconds that a request waits for its label
  max_body: 1048576   # bytes
  fsync: false        # true: a power cut loses no label either

hydra:
  job:
    name: mlcb
  run:
    dir: ${mlcb.resumed_or:${oc.select:resume,null},outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f},${oc.select:serve.port,null}}
  # mlcb writes .hydra/ and its log itself, once it has accepted the run.
  output_subdir: null
  help:
    app_name: mlcb
    header: |
      mlcb trains M of K models on each batch of a stream, and serves the best.

        mlcb
        mlcb stream=fashion_mnist stream.root=DIR pool=vision budget=2
        mlcb stream=table stream.path=FILE stream.target=COLUMN seconds=60
        mlcb stream=table stream.path=FILE stream.target=COLUMN serve.port=8000 resume=auto
        mlcb --config-dir conf pool=mine
        mlcb -m scheduler=mlcb,paper budget=1,2,4 seed=0,1,2
        mlcb SAME OVERRIDES rounds=5000 resume=RUN_DIR
