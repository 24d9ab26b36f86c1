package scitt

// The parsers of a service's answers, for the fuzz target.
var (
	ParseKeySet  = parseKeySet
	ParseProblem = parseProblem
)
