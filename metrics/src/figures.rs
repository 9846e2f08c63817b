//! The names of everything that is measured. `docs/figures.md` says what each one means.

macro_rules! names {
    ($(#[$doc:meta])* $set:ident { $($variant:ident = $name:literal),+ $(,)? }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum $set { $($variant),+ }

        impl $set {
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            /// As in result files and thresholds.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),+ }
            }

            pub fn from_name(name: &str) -> Option<Self> {
                Self::ALL.iter().copied().find(|figure| figure.name() == name)
            }
        }
    };
}

names! {
    /// A histogram of times.
    Hist {
        CallSetup = "call_setup",
        CallRinging = "call_ringing",
        CallAccess = "call_access",
        Registration = "registration",
        EmergencyUpgrade = "emergency_upgrade",
        GroupSetup = "group_setup",
        GroupJoin = "group_join",
        GroupLateEntry = "group_late_entry",
        Discovery = "discovery",
        RelayControl = "relay_control",
        DriftT1 = "drift_t1",
        DriftT3 = "drift_t3",
        DriftT4 = "drift_t4",
        DriftTbb = "drift_tbb",
        DriftSip = "drift_sip",
        WireDriftT1 = "wire_drift_t1",
        WireDriftT3 = "wire_drift_t3",
        WireDriftT4 = "wire_drift_t4",
        WireDriftTbb = "wire_drift_tbb",
        FloorAccess = "floor_access",
        EmergencyAccess = "emergency_access",
        FloorQueueWait = "floor_queue_wait",
        MediaLatency = "media_latency",
        MediaJitter = "media_jitter",
        ScheduleLag = "schedule_lag",
    }
}

names! {
    Counter {
        CallsPlanned = "calls_planned",
        CallsEstablished = "calls_established",
        CallsFailed = "calls_failed",
        CallsFailedRejected = "calls_failed_rejected",
        CallsFailedNoAnswer = "calls_failed_no_answer",
        CallsFailedBusy = "calls_failed_busy",
        CallsFailedMedia = "calls_failed_media",
        CallsFailedCancelled = "calls_failed_cancelled",
        CallsFailedUnreachable = "calls_failed_unreachable",
        CallsFailedUnauthorised = "calls_failed_unauthorised",
        CallsFailedUnknownUser = "calls_failed_unknown_user",
        CallsFailedOverload = "calls_failed_overload",
        CallsFailedOther = "calls_failed_other",
        CallsFailedNoFreeUe = "calls_failed_no_free_ue",
        CallsFailedRelay = "calls_failed_relay",
        CallsFailedUnfinished = "calls_failed_unfinished",
        CallsEstablishedByMedia = "calls_established_by_media",
        CallsAcceptUnacknowledged = "calls_accept_unacknowledged",
        CallsReleaseUnacknowledged = "calls_release_unacknowledged",
        CallsMaxDuration = "calls_max_duration",
        CallsEmergency = "calls_emergency",
        CallsUpgraded = "calls_upgraded",
        CallsEmergencyCancelled = "calls_emergency_cancelled",
        CallsChangeUnacknowledged = "calls_change_unacknowledged",
        CallsChangeRefused = "calls_change_refused",
        CallsEndedByOthers = "calls_ended_by_others",
        CallsLost = "calls_lost",
        CallsLiveAtEnd = "calls_live_at_end",
        IncomingCalls = "incoming_calls",
        IncomingCallsEstablished = "incoming_calls_established",
        WireMessages = "wire_messages",
        WireFindings = "wire_findings",
        WireProvocations = "wire_provocations",
        WireCopiesLost = "wire_copies_lost",
        BroadcastCalls = "broadcast_calls",
        BroadcastJoins = "broadcast_joins",
        BroadcastLateEntries = "broadcast_late_entries",
        BroadcastRejected = "broadcast_rejected",
        BroadcastUnanswered = "broadcast_unanswered",
        BroadcastLeft = "broadcast_left",
        GroupCalls = "group_calls",
        GroupJoins = "group_joins",
        GroupPackets = "group_packets",
        GroupProbes = "group_probes",
        GroupAnnouncements = "group_announcements",
        GroupConfirmations = "group_confirmations",
        GroupMerges = "group_merges",
        GroupRejected = "group_rejected",
        GroupUnanswered = "group_unanswered",
        GroupLeft = "group_left",
        GroupTypeChanges = "group_type_changes",
        GroupAlerts = "group_alerts",
        GroupAlertsHeard = "group_alerts_heard",
        DiscoveryLookups = "discovery_lookups",
        DiscoveryFound = "discovery_found",
        DiscoveryKnown = "discovery_known",
        DiscoveryUnreachable = "discovery_unreachable",
        DiscoveryNoFreeUe = "discovery_no_free_ue",
        DiscoveryStale = "discovery_stale",
        DiscoveryOutdated = "discovery_outdated",
        DiscoveryRefreshes = "discovery_refreshes",
        DiscoveryRequests = "discovery_requests",
        DiscoveryResponses = "discovery_responses",
        DiscoveryAnnouncements = "discovery_announcements",
        FloorRequests = "floor_requests",
        FloorGranted = "floor_granted",
        FloorDenied = "floor_denied",
        FloorAbandoned = "floor_abandoned",
        FloorQueued = "floor_queued",
        FloorPreempted = "floor_preempted",
        FloorRevoked = "floor_revoked",
        RtpSent = "rtp_sent",
        RtpExpected = "rtp_expected",
        RtpReceived = "rtp_received",
        RtpDroppedOnPurpose = "rtp_dropped_on_purpose",
        RtpOwnDrops = "rtp_own_drops",
        RtpLost = "rtp_lost",
        RtpLate = "rtp_late",
        RtpReordered = "rtp_reordered",
        RtpDuplicates = "rtp_duplicates",
        RtpIgnored = "rtp_ignored",
        RtpMisrouted = "rtp_misrouted",
        RtpChanged = "rtp_changed",
        RtpFromOutside = "rtp_from_outside",
        RtpMissedByListeners = "rtp_missed_by_listeners",
        RtpListenersWithGaps = "rtp_listeners_with_gaps",
        SapSent = "sap_sent",
        SapExpected = "sap_expected",
        SapReceived = "sap_received",
        SapOwnDrops = "sap_own_drops",
        SapReplies = "sap_replies",
        SapRepliesCapped = "sap_replies_capped",
        SapRepliesSuppressed = "sap_replies_suppressed",
        SapContacts = "sap_contacts",
        SapSessionsCached = "sap_sessions_cached",
        SapSessionsModified = "sap_sessions_modified",
        SapSessionsDeleted = "sap_sessions_deleted",
        SapSessionsExpired = "sap_sessions_expired",
        SapEvictions = "sap_evictions",
        SapDeletionsIgnored = "sap_deletions_ignored",
        SapBadSignatures = "sap_bad_signatures",
        SapUnverified = "sap_unverified",
        SapEncrypted = "sap_encrypted",
        SapOtherPayload = "sap_other_payload",
        SipSent = "sip_sent",
        SipReceived = "sip_received",
        SipRepeats = "sip_repeats",
        SipRegistrations = "sip_registrations",
        SipRegistrationsFailed = "sip_registrations_failed",
        SipRegistrationRefreshes = "sip_registration_refreshes",
        SipCallsAnswered = "sip_calls_answered",
        SipBrokenConnections = "sip_broken_connections",
        RelayRequests = "relay_requests",
        RelayRepeats = "relay_repeats",
        RelayRefusals = "relay_refusals",
        RelayTimeouts = "relay_timeouts",
        RelayOutages = "relay_outages",
        PacketsSent = "packets_sent",
        PacketsReceived = "packets_received",
        PacketsSegmented = "packets_segmented",
        BytesSent = "bytes_sent",
        BytesReceived = "bytes_received",
        DeliveriesOffered = "deliveries_offered",
        Deliveries = "deliveries",
        OwnDrops = "own_drops",
        DroppedOnPurpose = "dropped_on_purpose",
        DelayedOnPurpose = "delayed_on_purpose",
        DuplicatedOnPurpose = "duplicated_on_purpose",
        ImpairOverflow = "impair_overflow",
        Malformed = "malformed",
        Stray = "stray",
        GeneratorCpuUs = "generator_cpu_us",
        RelaySessionsForgotten = "relay_sessions_forgotten",
        RtpSequenceJumps = "rtp_sequence_jumps",
        RtpWithoutClockRate = "rtp_without_clock_rate",
    }
}

impl Hist {
    /// It is of SIP calls, or of other people's UEs.
    pub(crate) fn is_occasional(self) -> bool {
        matches!(self, Self::CallAccess | Self::Registration | Self::DriftSip | Self::EmergencyAccess)
            || self.name().starts_with("wire_")
    }

    /// It measures the generator's own punctuality, and nothing that a target does.
    pub fn is_of_generator(self) -> bool {
        self == Self::ScheduleLag || self.name().starts_with("drift_")
    }

    /// The ramp-up is left out of all but this one, whose samples come before the run.
    pub(crate) fn counts_in(self, phase: crate::Phase) -> bool {
        phase != crate::Phase::RampUp || self == Self::Registration
    }
}

impl Counter {
    /// The causes of a failed call, whose sum is `calls_failed`.
    pub(crate) fn call_failures() -> impl Iterator<Item = Self> {
        Self::ALL.iter().copied().filter(|counter| counter.name().starts_with("calls_failed_"))
    }

    /// The counter that must be above zero for this one's zero to mean anything.
    pub(crate) fn population(self) -> Self {
        match self.name().split('_').next() {
            Some("calls") => Self::CallsPlanned,
            Some("broadcast") => Self::BroadcastCalls,
            Some("group") => Self::GroupJoins,
            Some("discovery") => Self::DiscoveryLookups,
            Some("floor") => Self::FloorRequests,
            Some("rtp") if self != Self::RtpSent => Self::RtpExpected,
            Some("sap") if matches!(self, Self::SapSent | Self::SapExpected) => Self::SapSent,
            Some("sap") => Self::SapReceived,
            Some("wire") => Self::WireMessages,
            // UEs register before the run, whose messages alone are counted.
            Some("sip") if self.name().starts_with("sip_registration") => Self::SipRegistrations,
            Some("sip") => Self::SipSent,
            Some("relay") => Self::RelayRequests,
            _ => Self::PacketsSent,
        }
    }
}

names! {
    /// One counter as a share of another.
    Ratio {
        CallFailure = "call_failure",
        RtpLoss = "rtp_loss",
    }
}

impl Ratio {
    /// The part and the whole.
    pub(crate) fn terms(self, get: impl Fn(Counter) -> u64) -> (u64, u64) {
        match self {
            Self::CallFailure => (get(Counter::CallsFailed), get(Counter::CallsPlanned)),
            // Only packets that had their chance: what we dropped ourselves would flatter the target.
            Self::RtpLoss => (get(Counter::RtpLost), get(Counter::RtpLost) + get(Counter::RtpReceived)),
        }
    }
}
