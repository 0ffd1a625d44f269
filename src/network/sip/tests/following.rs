//! Keeping a subscription through refreshes, refusals, restarts and failovers.

use super::notifier::*;
use super::*;
use crate::model::{Account, Attempt, Reporter, Step, Token};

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
