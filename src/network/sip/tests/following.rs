//! Following a call through all that an IMS core can do.

use super::*;
use crate::model::{Account, Attempt, Reporter, Step, Token};

const RINGING: &str = ">early";
const ANSWERED: &str = ">confirmed";
const ENDED: &str = ">terminated";
const REFUSED: &str = " event='rejected' code='503'>terminated";

/// The core's side of one subscription.
struct Notifier<'a> {
    rig: &'a Rig,
    subscribe: Message,
    sent: u32,
}

impl<'a> Notifier<'a> {
    /// Grants the SUBSCRIBE that was sent last.
    async fn new(rig: &'a Rig, headers: &[&str]) -> Self {
        let subscribe = rig.subscribes().pop().unwrap().1;
        rig.answer(&subscribe, 200, headers).await;
        Self { rig, subscribe, sent: 0 }
    }

    async fn of_call(rig: &'a Rig) -> Self {
        rig.call().await;
        Self::new(rig, &[]).await
    }

    fn write(&mut self, subscription: &str, extent: &str, dialogs: &[(u32, &str)]) -> String {
        self.sent += 1;
        let row = |(id, state): &(u32, &str)| {
            format!(
                "<dialog id='{id}' call-id='{}'><state{state}</state></dialog>",
                if *id < 9 { "c@ue" } else { "other" }
            )
        };
        format!(
            "NOTIFY sip:lrf SIP/2.0\r\nVia: SIP/2.0/UDP h\r\nFrom: <sip:a@h>;tag=n\r\nTo: <sip:lrf@h>;tag=x\r\nCall-ID: {}\r\n\
             CSeq: {} NOTIFY\r\nSubscription-State: {subscription}\r\n\r\n<dialog-info version='{}' state='{extent}'>{}</dialog-info>",
            self.subscribe.call_id(),
            self.sent,
            self.sent,
            String::from_iter(dialogs.iter().map(row))
        )
    }

    async fn say(&mut self, extent: &str, dialogs: &[(u32, &str)]) {
        self.rig.send(self.write("active", extent, dialogs)).await;
    }
}

impl Rig {
    async fn call(&self) {
        self.invite(1).await;
        self.request("ACK", 1, "").await;
    }

    /// The call's INVITE once more, from the E-CSCF on this port.
    async fn invite_again(&self, sequence: u32, port: u16) {
        for method in ["INVITE", "ACK"] {
            self.send(format!(
                "{method} urn:service:sos SIP/2.0\r\nVia: SIP/2.0/UDP 127.0.0.1:{port};branch=again\r\nFrom: <sip:a@ims.example>;tag=t\r\n\
                 To: <urn:service:sos>\r\nCall-ID: c@ue\r\nCSeq: {sequence} {method}\r\nP-Asserted-Identity: <tel:+16135550123>\r\n\r\n"
            ))
            .await;
        }
    }

    async fn answer(&self, subscribe: &Message, status: u16, headers: &[&str]) {
        let headers = Vec::from_iter(headers.iter().map(ToString::to_string));
        self.send(respond(subscribe, self.peer.peer(), status, &headers)).await;
    }

    fn is_live(&self) -> bool {
        let target = Target { esrk: "6135118000".parse().ok(), ..Target::default() };
        matches!(self.gateway.calls.lookup().find(&target, &|_, _| None), Found::Call(call) if call.released.is_none())
    }

    fn unwatched(&self) -> bool {
        self.metrics.text().contains("gmlc_sip_subscriptions_total{outcome=\"failed\"} 1")
    }

    fn last_port(&self) -> u16 {
        self.peer.last_request_to.load(Ordering::Relaxed)
    }
}

#[tokio::test(start_paused = true)]
async fn a_subscription_is_refreshed_in_its_dialog_and_keeps_a_long_call_alive() {
    let rig = Rig::new("");
    rig.call().await;
    let mut core =
        Notifier::new(&rig, &["Expires: 28", "Contact: <sip:n@127.0.0.1>", "Record-Route: <sip:a;lr>, <sip:b;lr>"])
            .await;
    assert_eq!(core.subscribe.header("Event"), Some("dialog;call-id=\"c@ue\";to-tag=t"));
    for _ in 0..200 {
        pass(14.0).await;
        let [(_, refresh)] = &rig.subscribes()[..] else { panic!() };
        assert!(refresh.call_id() == core.subscribe.call_id() && refresh.to().tag.is_some());
        assert_eq!(Vec::from_iter(refresh.values("Route")), ["<sip:b;lr>", "<sip:a;lr>"]);
        rig.answer(refresh, 200, &["Expires: 28"]).await;
        core.say("full", &[(1, ANSWERED)]).await;
    }
    assert!(rig.is_live());
    core.say("full", &[(1, ENDED)]).await;
    assert!(!rig.is_live() && rig.subscribes()[0].1.header("Expires") == Some("0"));
}

#[tokio::test(start_paused = true)]
async fn a_refresh_follows_contact_and_record_route_but_only_to_a_listed_peer() {
    for (header, port) in [
        ("Contact: <sip:127.0.0.1:5070>", 5070),
        ("Record-Route: <sip:127.0.0.1:5071;lr>\r\nContact: <sip:127.0.0.1:5070>", 5071),
        ("Contact: <sip:127.0.0.9:5070>", 5060),
        ("Contact: <sip:cscf.example:5070>", 5060),
    ] {
        let rig = Rig::new("");
        rig.call().await;
        Notifier::new(&rig, &["Expires: 4", header]).await;
        pass(2.1).await;
        assert_eq!((rig.subscribes().len(), rig.last_port()), (1, port), "{header}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_is_over_only_when_its_last_dialog_is_in_any_order_of_notifies() {
    let cancelled = " event='cancelled' code='487'>terminated";
    let timed_out = " event='timeout'>terminated";
    type Story<'a> = &'a [&'a [(u32, &'a str)]];
    let stories: [(&str, Story<'_>, bool); 14] = [
        ("full", &[&[(1, RINGING)], &[(1, ANSWERED), (1, ENDED)]], true),
        ("full", &[&[(1, ANSWERED)], &[(1, " event='timeout' code='408'>terminated")]], false),
        ("partial", &[&[(1, ANSWERED)], &[(1, cancelled)]], true),
        ("partial", &[&[(1, RINGING)], &[(1, cancelled)], &[(2, ANSWERED)]], true),
        ("full", &[&[(1, RINGING)], &[(1, timed_out)], &[], &[(2, RINGING)]], true),
        ("full", &[&[(1, RINGING)], &[(1, ENDED)], &[(1, ANSWERED)]], true),
        ("partial", &[&[(1, RINGING), (2, RINGING)], &[(2, ANSWERED)], &[(1, cancelled)]], true),
        ("full", &[&[(1, ANSWERED)], &[(1, " event='replaced'>terminated")], &[]], true),
        ("partial", &[&[(1, ANSWERED), (2, RINGING)], &[(1, ENDED)], &[(2, ANSWERED)]], true),
        ("full", &[&[], &[(9, ENDED)]], true),
        ("full", &[&[(1, RINGING)], &[(1, REFUSED)]], false),
        ("partial", &[&[(1, RINGING)], &[(1, ANSWERED)], &[(1, ENDED)]], false),
        ("partial", &[&[(1, RINGING), (2, RINGING)], &[(2, ANSWERED)], &[(2, ENDED)]], false),
        ("full", &[&[(1, ANSWERED)], &[(9, ANSWERED)]], false),
    ];
    for (extent, story, is_live) in stories {
        let rig = Rig::new("");
        let mut core = Notifier::of_call(&rig).await;
        let notifies = Vec::from_iter(story.iter().map(|dialogs| core.write("active", extent, dialogs)));
        for notify in notifies.iter().chain(notifies.iter().rev()) {
            rig.send(notify).await;
            pass(0.5).await;
            assert!(rig.is_live() || !is_live, "{story:?}");
        }
        pass(3.0).await;
        assert_eq!(rig.is_live(), is_live, "{story:?}");
    }
}

/// Every order of every choice of the numbers below `count`.
fn deliveries(count: usize) -> Vec<Vec<usize>> {
    let mut all = vec![Vec::new()];
    let mut next = 0;
    while let Some(shorter) = all.get(next).cloned() {
        all.extend((0..count).filter(|it| !shorter.contains(it)).map(|it| [&shorter[..], &[it]].concat()));
        next += 1;
    }
    all
}

#[tokio::test(start_paused = true)]
async fn the_notify_that_says_that_the_call_is_gone_releases_it_whichever_others_are_late_or_lost() {
    let stories: [[&[(u32, &str)]; 4]; 3] = [
        [&[(1, RINGING), (2, RINGING)], &[(1, ANSWERED)], &[(2, RINGING)], &[(1, ENDED)]],
        [&[(1, RINGING)], &[(2, RINGING)], &[(3, RINGING)], &[(1, REFUSED)]],
        [&[(1, RINGING)], &[(1, REFUSED), (2, RINGING)], &[(2, ANSWERED)], &[(2, ENDED)]],
    ];
    for story in stories {
        for order in deliveries(story.len()).into_iter().filter(|order| order.contains(&3)) {
            let rig = Rig::new("");
            let mut core = Notifier::of_call(&rig).await;
            let states = ["active", "active", "active", "terminated;reason=noresource"];
            let notifies = Vec::from_iter(states.iter().zip(story).map(|(state, it)| core.write(state, "partial", it)));
            for &index in &order {
                rig.send(&notifies[index]).await;
            }
            pass(32.1).await;
            assert!(!rig.is_live(), "{story:?} in the order {order:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_that_is_said_to_be_gone_with_no_end_told_stays_live_until_a_full_state_agrees() {
    for (before, last) in [(RINGING, &[][..]), (ANSWERED, &[]), (ANSWERED, &[(2, REFUSED)])] {
        let rig = Rig::new("");
        let mut core = Notifier::of_call(&rig).await;
        core.say("full", &[(1, before)]).await;
        rig.send(core.write("terminated;reason=noresource", "partial", last)).await;
        pass(40.0).await;
        assert!(rig.is_live(), "{before} {last:?}");
        rig.send(Notifier::new(&rig, &[]).await.write("terminated;reason=noresource", "partial", &[])).await;
        pass(40.0).await;
        assert!(rig.is_live(), "{before} {last:?}");
        Notifier::new(&rig, &[]).await.say("full", &[]).await;
        pass(2.1).await;
        assert!(!rig.is_live(), "{before} {last:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_answer_that_comes_after_a_losing_fork_said_that_the_call_is_gone_keeps_it() {
    let rig = Rig::new("");
    let mut core = Notifier::of_call(&rig).await;
    core.say("full", &[(1, RINGING), (2, RINGING)]).await;
    let answer = core.write("active", "partial", &[(2, ANSWERED)]);
    rig.send(core.write("terminated;reason=noresource", "partial", &[(1, REFUSED)])).await;
    rig.send(answer).await;
    pass(40.0).await;
    assert!(rig.is_live());
}

#[tokio::test(start_paused = true)]
async fn a_ringing_fork_of_a_call_that_is_said_to_be_gone_waits_for_the_next_subscription() {
    for (state, dialogs, is_live) in
        [("active", &[(2, ANSWERED)][..], true), ("terminated;reason=noresource", &[], false)]
    {
        let rig = Rig::new("");
        let mut core = Notifier::of_call(&rig).await;
        core.say("full", &[(1, RINGING), (2, RINGING)]).await;
        let late = core.write("active", "partial", &[(3, RINGING)]);
        for _ in 0..2 {
            rig.send(core.write("terminated;reason=noresource", "partial", &[(1, REFUSED)])).await;
            pass(10.0).await;
        }
        assert!(rig.is_live());
        rig.send(Notifier::new(&rig, &[]).await.write(state, "partial", dialogs)).await;
        rig.send(late).await;
        pass(32.1).await;
        assert_eq!(rig.is_live(), is_live, "{state}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_fork_that_rang_before_the_hang_up_does_not_keep_the_call_by_being_told_late() {
    let rig = Rig::new("");
    let mut core = Notifier::of_call(&rig).await;
    core.say("full", &[(1, ANSWERED)]).await;
    let late = core.write("active", "partial", &[(2, RINGING)]);
    core.say("partial", &[(1, ENDED)]).await;
    rig.send(late).await;
    pass(2.1).await;
    assert!(!rig.is_live());
}

#[tokio::test(start_paused = true)]
async fn a_slow_next_attempt_makes_the_call_live_again_with_its_key() {
    let rig = Rig::new("");
    let mut core = Notifier::of_call(&rig).await;
    core.say("full", &[(1, REFUSED)]).await;
    pass(10.0).await;
    assert!(!rig.is_live());
    core.say("full", &[(2, RINGING)]).await;
    assert!(rig.is_live());

    let refusal = core.write("terminated;reason=noresource", "full", &[(2, REFUSED)]);
    rig.send(&refusal).await;
    pass(70.0).await;
    rig.responses();
    rig.invite_again(2, 5060).await;
    assert!(rig.responses()[0].ends_with(OTTAWA));
    rig.send(&refusal).await;
    pass(5.0).await;
    assert!(rig.is_live());
}

#[tokio::test(start_paused = true)]
async fn a_refused_form_is_tried_bare_and_an_ended_subscription_begins_again() {
    let rig = Rig::new("");
    rig.call().await;
    rig.answer(&rig.subscribes()[0].1, 489, &[]).await;
    let mut core = Notifier::new(&rig, &[]).await;
    assert_eq!(core.subscribe.header("Event"), Some("dialog"));
    rig.send(core.write("terminated;reason=timeout", "partial", &[(1, ANSWERED)])).await;
    pass(0.6).await;
    let mut again = Notifier::new(&rig, &[]).await;
    assert!(rig.is_live() && again.subscribe.call_id() != core.subscribe.call_id());
    again.say("full", &[]).await;
    assert!(!rig.is_live());
}

#[tokio::test(start_paused = true)]
async fn an_overloaded_core_is_asked_again_when_and_how_it_says() {
    let rig = Rig::new("");
    rig.call().await;
    rig.answer(&rig.subscribes()[0].1, 503, &["Retry-After: 20 (busy)"]).await;
    pass(20.1).await;
    let [(20.0, second)] = &rig.subscribes()[..] else { panic!() };
    rig.answer(second, 423, &["Min-Expires: 90000"]).await;
    pass(1.1).await;
    assert_eq!(rig.subscribes()[0].1.header("Expires"), Some("90000"));
    assert!(!rig.unwatched());
}

#[tokio::test(start_paused = true)]
async fn a_call_that_came_and_went_during_an_overload_is_released_but_not_one_that_the_core_never_shows() {
    for is_busy in [true, false] {
        let rig = Rig::new("");
        rig.call().await;
        if is_busy {
            rig.answer(&rig.subscribes()[0].1, 503, &["Retry-After: 9"]).await;
            pass(9.1).await;
        }
        let mut core = Notifier::new(&rig, &[]).await;
        for _ in 0..3 {
            core.say("full", &[]).await;
            pass(5.0).await;
        }
        assert_eq!(rig.is_live(), !is_busy);
    }
}

#[tokio::test(start_paused = true)]
async fn a_grant_with_no_notify_is_reported_and_begun_again() {
    let rig = Rig::new("");
    let core = Notifier::of_call(&rig).await;
    pass(31.0).await;
    assert!(!rig.unwatched());
    pass(2.0).await;
    assert!(rig.unwatched() && rig.subscribes().pop().unwrap().1.call_id() != core.subscribe.call_id());
}

#[tokio::test(start_paused = true)]
async fn a_silent_e_cscf_is_never_given_up_and_a_standby_is_believed_only_if_it_knows_the_call() {
    let rig = Rig::new("");
    rig.send("OPTIONS sip:lrf SIP/2.0\r\nVia: SIP/2.0/UDP 127.0.0.1:5062\r\nf: <sip:a@h>\r\nt: <sip:b@h>\r\ni: o\r\nCSeq: 1 OPTIONS\r\n\r\n").await;
    Notifier::of_call(&rig).await.say("full", &[(1, ANSWERED)]).await;
    pass(633.0).await;
    assert!(rig.unwatched() && rig.last_port() == 5062);
    Notifier::new(&rig, &[]).await.say("full", &[]).await;
    pass(2.0).await;
    assert!(rig.is_live() && rig.last_port() == 5060);

    pass(35.0).await;
    assert_eq!(rig.last_port(), 5062);
    let mut standby = Notifier::new(&rig, &[]).await;
    standby.say("full", &[(5, ANSWERED)]).await;
    standby.say("partial", &[(5, ENDED)]).await;
    assert!(!rig.is_live());
}

#[tokio::test(start_paused = true)]
async fn an_invite_by_another_e_cscf_moves_the_subscription_and_the_first_is_no_longer_heard() {
    for (state, sequence) in [(RINGING, 1), (RINGING, 2), (ANSWERED, 1)] {
        let rig = Rig::new("");
        let mut first = Notifier::of_call(&rig).await;
        first.say("full", &[(1, state)]).await;
        rig.invite_again(sequence, 5062).await;
        assert_eq!(rig.last_port(), 5062);
        let mut second = Notifier::new(&rig, &[]).await;
        for state in [RINGING, ANSWERED] {
            first.say("full", &[(1, " event='timeout'>terminated")]).await;
            pass(3.0).await;
            assert!(rig.is_live());
            second.say("full", &[(1, state)]).await;
        }
        second.say("full", &[]).await;
        assert!(!rig.is_live());
    }
}

#[tokio::test(start_paused = true)]
async fn the_ims_cores_word_outweighs_the_release_of_the_bearer() {
    let rig = Rig::new("");
    let mut core = Notifier::of_call(&rig).await;
    core.say("full", &[(1, ANSWERED)]).await;
    for event in [CoreEvent::Origination, CoreEvent::Release] {
        rig.gateway.events.hear_from_core(event, Sighting { identity: caller(), ..Sighting::default() }, None);
    }
    pass(2.1).await;
    assert_eq!((rig.is_live(), rig.subscribes().len()), (false, 1));
    core.say("full", &[(1, ANSWERED)]).await;
    assert!(rig.is_live());
}

#[tokio::test(start_paused = true)]
async fn a_new_server_asks_the_e_cscf_that_last_showed_the_call_and_learns_of_an_end_that_it_missed() {
    for progress in [Progress::Ringing, Progress::Answered] {
        let before = Rig::new("subscribe = false");
        before.call().await;
        let (calls, standby) =
            (&before.gateway.calls, Hop { address: ([127, 0, 0, 1], 5062).into(), is_stream: false });
        calls.dialogs().confirm(calls.dialogs().legs_to_follow()[0], progress, standby);
        let server = Server::new(settings(""), &before.gateway, None, &Metrics::default());
        let rig = Rig { server, ..before };
        tokio::spawn(Arc::clone(&rig.server).take_up_calls(vec![rig.peer.clone()]));
        pass(0.1).await;
        assert_eq!(rig.last_port(), 5062);
        let mut core = Notifier::new(&rig, &[]).await;
        if progress == Progress::Answered {
            core.say("partial", &[(2, REFUSED)]).await;
            core.say("partial", &[(3, " event='local-bye'>terminated")]).await;
        }
        rig.send(core.write("pending", "full", &[])).await;
        pass(5.0).await;
        assert!(rig.is_live());
        core.say("full", &[]).await;
        pass(2.1).await;
        assert!(!rig.is_live());
    }
}

#[tokio::test(start_paused = true)]
async fn an_end_that_overtakes_another_notify_waits_for_it_or_for_a_full_state() {
    for (then, is_live) in
        [("the missing one", true), ("a full state", false), ("the call's going", false), ("nothing", false)]
    {
        let rig = Rig::new("");
        let mut core = Notifier::of_call(&rig).await;
        core.say("full", &[(1, ANSWERED)]).await;
        let missing = core.write("active", "partial", &[(2, ANSWERED)]);
        core.say("partial", &[(1, ENDED)]).await;
        pass(2.1).await;
        assert_eq!((rig.is_live(), rig.subscribes().len()), (true, 1));
        rig.send(core.write("pending", "full", &[])).await;
        match then {
            "the missing one" => rig.send(missing).await,
            "the call's going" => rig.send(core.write("terminated;reason=noresource", "partial", &[])).await,
            "a full state" => core.say("full", &[]).await,
            _ => pass(30.0).await,
        }
        assert_eq!(rig.is_live(), is_live, "{then}");
        pass(40.0).await;
        assert_eq!(rig.is_live(), is_live, "{then}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_losing_forks_end_does_not_release_a_call_whose_answer_may_have_been_missed() {
    for (then, is_live) in
        [("the answer", true), ("a full state", false), ("the call's going", false), ("nothing", false)]
    {
        let rig = Rig::new("");
        let mut core = Notifier::of_call(&rig).await;
        core.say("full", &[(1, RINGING)]).await;
        let answer = core.write("active", "partial", &[(2, ANSWERED)]);
        core.say("partial", &[(1, REFUSED)]).await;
        pass(10.0).await;
        assert!(rig.is_live());
        match then {
            "the answer" => rig.send(answer).await,
            "a full state" => core.say("full", &[]).await,
            "the call's going" => rig.send(core.write("terminated;reason=noresource", "partial", &[])).await,
            _ => pass(20.0).await,
        }
        pass(2.1).await;
        assert_eq!(rig.is_live(), is_live, "{then}");
        // The call was never seen answered, so its release can be taken back.
        core.say("full", &[(3, RINGING)]).await;
        assert!(rig.is_live(), "{then}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_notify_that_sends_us_away_says_nothing_by_being_empty() {
    for (reason, is_live) in [("deactivated", true), ("probation", true), ("timeout", true), ("noresource", false)] {
        let rig = Rig::new("");
        let mut core = Notifier::of_call(&rig).await;
        core.say("full", &[(1, ANSWERED)]).await;
        rig.send(core.write(&format!("terminated;reason={reason}"), "full", &[])).await;
        assert_eq!(rig.is_live(), is_live, "{reason}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_invite_that_another_e_cscf_sent_to_the_mate_moves_the_subscription_too() {
    let rig = Rig::new("");
    let mut first = Notifier::of_call(&rig).await;
    first.say("full", &[(1, ANSWERED)]).await;
    // The fact reaches the calls, as the mate's would, and the server sees no INVITE.
    let calls = &rig.gateway.calls;
    let (attempt, _) = calls.dialogs().last_attempt(calls.dialogs().legs_to_follow()[0]).unwrap();
    let hop = Hop { address: ([127, 0, 0, 1], 5062).into(), ..attempt.hop };
    let (reference, attempt) = (Some(Token::of_text("sip c@ue t")), Some(Box::new(Attempt { hop, ..attempt })));
    calls.tell(
        Step::Origination,
        Account { reporter: Reporter::Sip, identity: caller(), reference, attempt, ..Account::default() },
    );
    pass(0.1).await;
    first.say("full", &[(1, " event='timeout'>terminated")]).await;
    assert_eq!((rig.is_live(), rig.last_port()), (true, 5062));
}
