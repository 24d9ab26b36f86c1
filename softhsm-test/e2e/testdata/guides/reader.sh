# What the scripts beside this one share. $BLOCKS holds the manual's shell blocks.
set -eo pipefail
shopt -s inherit_errexit
shopt -u patsub_replacement 2>/dev/null || true
read -r api public metrics layer wrapper <<<"$PORTS"

fail() { echo "FAIL: $*" >&2 && exit 1; }
trap 'for job in $(jobs -p); do kill "$job" 2>/dev/null && wait "$job" || true; done' EXIT

# await COMMAND repeats it until it succeeds.
await() {
	local deadline=$((SECONDS + 180))
	until eval "$1" >/dev/null 2>&1; do
		((SECONDS < deadline)) || fail "never happened: $1"
		sleep 0.05
	done
}
listening() { (: <"/dev/tcp/127.0.0.1/$1"); }

# find_block PAGE WORDS sets $block to the one block of the page that has those words.
find_block() {
	block=$(grep -lF -- "$2" "$BLOCKS/$1":*) && [ -f "$block" ] || fail "not exactly one block of $1 has: $2"
	echo "${block##*/}" >>"$BLOCKS/used"
}

# set_aside PAGE WORDS REASON leaves a block to be parsed only.
set_aside() { find_block "$1" "$2"; }

# guide PAGE WORDS [OLD NEW]... runs a block in this shell, with what a reader would
# fill in, and with loopback addresses for the examples'. A line that ends in
# "# exits N" must do so. After one that ends in "&", it waits for $ready.
guide() {
	local block script
	find_block "$1" "$2"
	script=$(<"$block")$'\n'
	for ((; $# > 2; )); do
		[[ $script = *"$3"* ]] || fail "${block##*/} lacks: $3"
		script=${script//"$3"/$4}
		shift 2
	done
	script=$(sed -E "
		s,https://ca\.example(\.org)?:8443,https://127.0.0.1:$api,g
		s,http://(ca\.example(\.org)?|127\.0\.0\.1:8080),http://127.0.0.1:$public,g
		s,:9464,:$metrics,g; s,:8470,:$layer,g; s,:8471,:$wrapper,g
		s,http://127\.0\.0\.1:3000|https://models\.example,$SERVICE,g
		s, +# exits ([0-9])\$, \&\& fail 'it exited 0' || test \$? = \1,
		s, &( +#.*)?\$, \& await \"\$ready\"," <<<"$script")
	# The layer's name is a URL that nobody calls.
	! grep -oE 'https?://[^/ :]+' <<<"$script" | grep -vE '//(127\.0\.0\.1|layer\.example)$' || fail "${block##*/} names another host"
	printf '\n--- %s\n%s\n' "${block##*/}" "$script" >&2
	eval "$script"
}

# has FILE TEXT asserts that a file holds a text.
has() { grep -qF -- "$2" "$1" || fail "no \"$2\" in: $(<"$1")"; }
