package aodv

import "time"

// The protocol's constants. All nodes of a mesh must agree on them.
const (
	// routeLifetime counts from a sequence number's birth.
	routeLifetime    = 600 * time.Second
	onDemandLifetime = 50 * time.Second
	// ageError bounds how much a path's hops together overstate an age. A
	// router takes longer than this to reboot.
	ageError = 4 * time.Second
	maxHops  = 128
)

// This implementation's timing.
const (
	rootRefresh     = 150 * time.Second
	registerRefresh = 240 * time.Second
	// issueGap makes many causes for a new sequence number share one.
	issueGap = 50 * time.Millisecond
	// rootLinger lets the news spread that a root has nothing left to offer.
	rootLinger = 10 * time.Second

	// Announcements and requests are held, in case a better one is close behind.
	minHold = 5 * time.Millisecond
	maxHold = 15 * time.Millisecond

	minSolicitGap = 100 * time.Millisecond
	maxSolicitGap = 10 * time.Second

	// searchRefresh is how often a route in use is sought again, which keeps it
	// alive and finds a better one.
	searchRefresh = 15 * time.Second
	searchTimeout = time.Second
	searchTries   = 3
	searchRest    = 10 * time.Second
	replyHold     = 40 * time.Millisecond
	floodMemory   = 5 * time.Second
	parkTime      = 2 * time.Second

	// A restarted daemon can compare its links after settleTime, and knows
	// them well after resumeTime.
	settleTime      = 2 * time.Second
	resumeTime      = 15 * time.Second
	inheritanceTime = 60 * time.Second
)

// Bounds. What does not fit is dropped.
const (
	maxDestinations = 4096
	maxTrees        = 24 // with a device's neighbours, they must fit one hello
	maxFloods       = 256
	maxSearches     = 32
	maxParked       = 64
)
