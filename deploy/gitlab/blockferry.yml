# Jobs that extend .blockferry call the tracker with their own identity. Set the variables FERRY_TRACKER and
# FERRY_AUTHORITY, neither of which is secret, and have `agent` on the runner's PATH.
.blockferry:
  id_tokens:
    FERRY_ID_TOKEN:
      aud: $FERRY_AUTHORITY
  # The token lasts as long as this. A push has its certificate renewed with it.
  timeout: 2h
  before_script:
    # `ferry` is `agent`, run again after a failure that may pass. It goes on from the blocks that had arrived.
    - |
      ferry() {
        for pause in 10 60 300; do
          agent "$@" && return || code=$?
          [ "$code" = 4 ] || return "$code"
          sleep "$pause"
        done
        agent "$@"
      }
