name: Blockferry push
description: >-
  Pushes a disk, or promotes an image, with the job's own identity. The job needs the permission `id-token: write`,
  and `agent` on its PATH.
inputs:
  image:
    description: A disk's file or URL, or an image's uuid or tag
    required: true
  tracker:
    description: The tracker's address
    required: true
  authority:
    description: The fingerprint that `tracker credentials` shows
    required: true
  to:
    description: The sites, with commas or spaces between. By default the tracker's own
  tags:
    description: The tags to move once the image is in place, with commas or spaces between
  sign:
    description: An OpenSSH key that signs those moves, as a path or as text
  audience:
    description: The audience in the tracker's rule, if it has one
  tokens:
    description: Set to true if a proxy in front of the tracker ends TLS
outputs:
  image:
    description: The image's uuid
    value: ${{ steps.push.outputs.image }}
runs:
  using: composite
  steps:
    - id: push
      shell: bash
      # Inputs reach the script only as variables, so that none can become part of it.
      env:
        FERRY_TRACKER: ${{ inputs.tracker }}
        FERRY_AUTHORITY: ${{ inputs.authority }}
        FERRY_AUDIENCE: ${{ inputs.audience }}
        FERRY_TOKENS: ${{ inputs.tokens }}
        FERRY_SIGN: ${{ inputs.sign }}
        IMAGE: ${{ inputs.image }}
        SITES: ${{ inputs.to }}
        TAGS: ${{ inputs.tags }}
      run: |
        set -f
        options=()
        for site in ${SITES//,/ }; do options+=("--to=$site"); done
        for tag in ${TAGS//,/ }; do options+=("--tag=$tag"); done
        if [[ -e $IMAGE ]]; then options+=("--label=commit=$GITHUB_SHA"); fi
        status=0
        result=$(agent push "${options[@]}" -- "$IMAGE") || status=$?
        echo "$result"
        sed -n 's/^image  */image=/p' <<<"$result" >>"$GITHUB_OUTPUT"
        exit "$status"
