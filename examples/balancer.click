// Web traffic is filtered and then balanced, UDP is only balanced, and the rest is dropped.
in  :: FromDevice(eth1);
out :: ToDevice(eth2);
arp :: ARPQuerier(192.0.2.100/24) -> out;
lb  :: LoadBalancer(192.0.2.100, 192.0.2.2, 192.0.2.3) -> arp;

kind :: Classifier(12/0806 20/0001, 12/0806 20/0002, 12/0800);
port :: IPClassifier(dst tcp port 80, udp);

in -> kind;
kind[0] -> ARPResponder(192.0.2.100) -> out;
kind[1] -> [1]arp;
kind[2] -> port;
port[0] -> TCPIn -> WordMatcher(ATTACK, MODE MASK) -> TCPOut -> lb;
port[1] -> lb;
